"""The `mosaic` and `stack` commands. They import what they need when they run, so that `--help` answers at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from tilereg.cli.running import Running, running_options
from tilereg.errors import InputError, some_of

if TYPE_CHECKING:
    from tilereg.io.results.mosaic_reports import BlockPlan, GridSummary, MosaicReport, StackReport
    from tilereg.workflows.block.settings import MosaicSettings


def _job_options(command: Callable[..., None]) -> Callable[..., None]:
    """What both commands take."""
    decorators = (
        click.argument("job_file", metavar="JOB.toml"),
        click.option("--dry-run", is_flag=True, help="Show what would be done, and write nothing."),
        click.option(
            "--strict",
            is_flag=True,
            help="Exit with status 2 if a scene is left out. The result is still written.",
        ),
        click.option(
            "--allow-removal",
            is_flag=True,
            help="Take published scenes out even if their source is empty or cannot be read.",
        ),
    )
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


@click.command()
@_job_options
@running_options
def mosaic(job_file: str, dry_run: bool, strict: bool, allow_removal: bool, running: Running) -> None:
    """Match many scenes to a reference and to each other, and write one mosaic.

    Only what is new since the last run is matched. The least that JOB.toml holds is:

    \b
    reference = "optical.tif"
    scenes = ["incoming/*.tif"]
    output = "out"
    """
    from tilereg.workflows.block.settings import MosaicSettings
    from tilereg.workflows.mosaic.run import plan, update

    settings = MosaicSettings.read(job_file, _given(allow_removal=allow_removal))
    _run(settings, plan, update, dry_run, strict, running)


@click.command()
@_job_options
@click.option("--readjust", is_flag=True, help="Adjust all dates again, which moves the published ones.")
@running_options
def stack(
    job_file: str, dry_run: bool, strict: bool, allow_removal: bool, readjust: bool, running: Running
) -> None:
    """Co-register a time series, and write every date on one grid.

    A reference is optional. A new date leaves the published ones where they are. The least that JOB.toml holds is:

    \b
    scenes = ["incoming/*.tif"]
    output = "out"
    """
    from tilereg.workflows.stack.run import plan, update
    from tilereg.workflows.stack.settings import StackSettings

    settings = StackSettings.read(job_file, _given(allow_removal=allow_removal, readjust=readjust))
    _run(settings, plan, update, dry_run, strict, running)


def _given(**flags: bool) -> dict[str, bool]:
    """A flag that is absent leaves the job file's setting as it is."""
    return {name: True for name, is_given in flags.items() if is_given}


def _run(
    settings: MosaicSettings,
    plan: Callable[..., BlockPlan],
    update: Callable[..., tuple[MosaicReport | StackReport, bool]],
    dry_run: bool,
    strict: bool,
    running: Running,
) -> None:
    from tilereg.cli.terminal import showing_progress

    report: BlockPlan | MosaicReport | StackReport
    if dry_run:
        report = plan(settings)
        _show(_describe_plan(report))
    else:
        # While the scenes are opened, only a DEM's downloads take long enough to be shown.
        opening = showing_progress(running.quiet or not settings.downloads_dem)
        report, worked = update(settings, running.runner, opening)
        if not running.quiet:
            _show(_describe_result(report, worked, str(settings.output_folder)))
    left_out = [one.name for one in report.scenes if one.status not in ("used", "new", "known", "outside")]
    if strict and left_out:
        raise InputError(f"--strict allows no scene to be left out, and {some_of(left_out)} cannot be used")


def _show(lines: list[str]) -> None:
    for line in lines:  # A file's name may hold a terminal's control characters.
        click.echo("".join(letter if letter.isprintable() else "?" for letter in line))


def _size(grid: GridSummary) -> str:
    return f"{grid.width:,} × {grid.height:,} px in {grid.crs[:60]}"


def _describe_plan(plan: BlockPlan) -> list[str]:
    lines = [f"{one.status:<13}{one.name}  {one.reason or one.source}" for one in plan.scenes]
    lines += [f"{'removed':<13}{name}" for name in plan.removed]
    if plan.up_to_date:
        return [*lines, "Nothing is new, so a run would change nothing."]
    if plan.reason:
        return [*lines, f"A run would stop: {plan.reason}."]
    if plan.mosaic is None:
        return [*lines, "No scene could be placed."]
    pairs = f"{plan.pairs.to_match:,} of {plan.pairs.all:,} pairs"
    return [*lines, f"A run would match about {pairs}, and write about {_size(plan.mosaic)}."]


def _describe_result(report: MosaicReport | StackReport, worked: bool, folder: str) -> list[str]:
    assert report.grid is not None
    used = sum(one.status == "used" for one in report.scenes)
    held = f"{used:,} of {len(report.scenes):,} scenes, {_size(report.grid)}"
    if not worked:
        return [f"Nothing is new. {folder} holds {held}."]
    lines = [
        f"{report.status.capitalize()} {held}.",
        f"  Pairs        {report.pairs.matched_in_this_run:,} matched now, of {report.pairs.all:,}",
    ]
    if tiles := getattr(report, "tiles", None):
        lines.append(f"  Tiles        {tiles.resampled_in_this_run:,} resampled now, of {tiles.all:,}")
    if seams := [one.after_px.median for one in report.overlaps if one.status == "used" and one.after_px]:
        label = "Widest seam" if report.status == "mosaicked" else "Widest gap"
        lines.append(f"  {label:<13}median {max(seams):.2f} px at its tie points")
    return [*lines, f"  Written to   {folder}"]
