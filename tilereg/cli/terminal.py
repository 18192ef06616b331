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
    points, before, after = report.tiepoints, report.error_px.before, report.error_px.after
    return (
        f"Registered with {'an' if report.model == 'affine' else 'a'} {report.model} model.\n"
        f"  Tie points   {points.kept:,} kept of {points.candidates:,}, covering {report.coverage:.0%} of the overlap\n"
        f"  Before       median {before.median:.2f} px, 90th percentile {before.p90:.2f} px\n"
        f"  After        median {after.median:.2f} px, 90th percentile {after.p90:.2f} px (estimated)\n"
        f"  Written to   {folder}"
    )
