"""Progress, on standard error, and the summary. Users' text is never read as markup."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from tilereg.io.results.reports import ResultReport
from tilereg.tiling.execution.runner import Progress


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Progress | None]:
    """A bar for each stage on a terminal; a line for each in a log file."""
    warnings = _Warnings(logging.WARNING)
    logging.getLogger("tilereg").addHandler(warnings)
    try:
        if quiet or not sys.stderr.isatty():
            yield None if quiet else _announce
        else:
            with _progress_bars() as advance:
                yield advance
    finally:
        logging.getLogger("tilereg").removeHandler(warnings)


@contextmanager
def _progress_bars() -> Iterator[Progress]:
    """Meanwhile, rich shows whatever is written to standard error above the bars."""
    from rich import progress as bars
    from rich.console import Console

    name = bars.TextColumn("{task.description}", markup=False)
    columns = name, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=Console(stderr=True, soft_wrap=True)) as shown:

        def advance(stage: str, done: int, total: int) -> None:
            if not done:
                shown.add_task(stage, total=total)
            shown.update(shown.task_ids[-1], completed=done)

        yield advance


def _announce(stage: str, done: int, total: int) -> None:
    if not done:
        click.echo(f"{stage}: {total:,} task{'s' * (total != 1)}", err=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        sys.stderr.write(f"Warning: {record.getMessage()}\n")


def summary(report: ResultReport, folder: str) -> str:
    before, after = report.error_px.before, report.error_px.after
    return (
        f"Registered with {'an' if report.model == 'affine' else 'a'} {report.model} model.\n"
        f"{_tie_points(report)}\n"
        f"  Before       median {before.median:.2f} px, 90th percentile {before.p90:.2f} px\n"
        f"  After        median {after.median:.2f} px, 90th percentile {after.p90:.2f} px (estimated)\n"
        f"  Written to   {folder}"
    )


def measurement_summary(report: ResultReport, folder: str) -> str:
    found, error = report.misalignment, report.error_px.after
    assert found
    ce90 = f"{found.distance_px.p90:.2f} px"
    bias = "{:+.2f} columns, {:+.2f} rows".format(*found.bias_px)
    if found.bias_m:
        ce90 += f" ({found.ce90_m:.2f} m)"
        bias += " ({:+.2f} m east, {:+.2f} m north)".format(*found.bias_m)
    return (
        f"Measured a CE90 of {ce90}.\n"
        f"  Bias         {bias}\n"
        f"  Less bias    CE90 {found.less_bias_px.p90:.2f} px\n"
        f"  Own error    median {error.median:.2f} px, 90th percentile {error.p90:.2f} px (estimated)\n"
        f"{_tie_points(report)}\n"
        f"  Written to   {folder}"
    )


def _tie_points(report: ResultReport) -> str:
    points = report.tiepoints
    kept = f"{points.kept:,} kept of {points.candidates:,}"
    return f"  Tie points   {kept}, covering {report.coverage:.0%} of the overlap"
