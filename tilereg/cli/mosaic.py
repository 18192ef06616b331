"""The `mosaic` command. It imports what it needs when it runs, so that `--help` answers at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from tilereg.cli.running import Running, running_options
from tilereg.errors import InputError

if TYPE_CHECKING:
    from tilereg.io.results.mosaic_reports import GridSummary, MosaicPlan, MosaicReport


@click.command()
@click.argument("job_file", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Show what would be done, and write nothing.")
@click.option(
    "--strict", is_flag=True, help="Exit with status 2 if a scene is left out. The mosaic is still written."
)
@click.option(
    "--allow-removal",
    is_flag=True,
    help="Take published scenes out even if their source is empty or cannot be read.",
)
@running_options
def mosaic(job_file: str, dry_run: bool, strict: bool, allow_removal: bool, running: Running) -> None:
    """Match many scenes to a reference and to each other, and write one mosaic.

    Only what is new since the last run is matched. The least that JOB.toml holds is:

    \b
    reference = "optical.tif"
    scenes = ["incoming/*.tif"]
    output = "out"
    """
    from tilereg.cli.terminal import showing_progress
    from tilereg.workflows.block.settings import MosaicSettings
    from tilereg.workflows.mosaic.run import plan, update

    settings = MosaicSettings.read(job_file, {"allow_removal": True} if allow_removal else {})
    report: MosaicPlan | MosaicReport
    if dry_run:
        report = plan(settings)
        _show(_describe_plan(report))
    else:
        report, worked = update(
            settings, running.runner, showing_progress(running.quiet or not settings.downloads_dem)
        )
        if not running.quiet:
            _show(_describe_result(report, worked, str(settings.output_folder)))
    left_out = [one.name for one in report.scenes if one.status not in ("used", "new", "known", "outside")]
    if strict and left_out:
        others = f" and {len(left_out) - 1:,} more" * (len(left_out) > 1)
        raise InputError(f"--strict allows no scene to be left out, and {left_out[0]}{others} cannot be used")


def _show(lines: list[str]) -> None:
    for line in lines:  # A file's name may hold a terminal's control characters.
        click.echo("".join(letter if letter.isprintable() else "?" for letter in line))


def _size(grid: GridSummary) -> str:
    return f"{grid.width:,} × {grid.height:,} px in {grid.crs[:60]}"


def _describe_plan(plan: MosaicPlan) -> list[str]:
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


def _describe_result(report: MosaicReport, worked: bool, folder: str) -> list[str]:
    assert report.mosaic is not None
    used = sum(one.status == "used" for one in report.scenes)
    held = f"{used:,} of {len(report.scenes):,} scenes, {_size(report.mosaic)}"
    if not worked:
        return [f"Nothing is new. {folder} holds {held}."]
    lines = [
        f"Mosaicked {held}.",
        f"  Pairs        {report.pairs.matched_in_this_run:,} matched now, of {report.pairs.all:,}",
    ]
    if tiles := report.tiles:
        lines.append(f"  Tiles        {tiles.resampled_in_this_run:,} resampled now, of {tiles.all:,}")
    if seams := [one.after_px.median for one in report.overlaps if one.status == "used" and one.after_px]:
        lines.append(f"  Widest seam  median {max(seams):.2f} px at its tie points")
    return [*lines, f"  Written to   {folder}"]
