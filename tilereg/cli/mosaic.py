"""The `mosaic` command. It imports what it needs when it runs, so that `--help` answers at once."""

from typing import Any

import click

from tilereg.cli.running import Running, running_options
from tilereg.errors import InputError


@click.command()
@click.argument("job_file", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Show what would be done, and write nothing.")
@click.option(
    "--strict", is_flag=True, help="Exit with status 2 if a scene is left out. The mosaic is still written."
)
@running_options
def mosaic(job_file: str, dry_run: bool, strict: bool, running: Running) -> None:
    """Match many scenes to a reference and to each other, and write one mosaic.

    Only what is new since the last run is matched. The least that JOB.toml holds is:

    \b
    reference = "optical.tif"
    scenes = ["incoming/*.tif"]
    output = "out"
    """
    from tilereg.workflows.block.settings import Job
    from tilereg.workflows.mosaic.dry_run import plan
    from tilereg.workflows.mosaic.run import update

    job = Job.of(job_file, {})
    if dry_run:
        report = plan(job)
        _show(_planned(report))
    else:
        report, worked = update(job, running.runner)
        if not running.quiet:
            _show(_done(report, worked, str(job.output)))
    left_out = [one["name"] for one in report["scenes"] if "reason" in one and one["status"] != "outside"]
    if strict and left_out:
        others = f" and {len(left_out) - 1:,} more" * (len(left_out) > 1)
        raise InputError(f"--strict allows no scene to be left out, and {left_out[0]}{others} cannot be used")


def _show(lines: list[str]) -> None:
    # A file's name may hold a terminal's control characters.
    click.echo(
        "\n".join("".join(letter if letter.isprintable() else "?" for letter in line) for line in lines)
    )


def _size(grid: dict[str, Any]) -> str:
    return f"{grid['width']:,} × {grid['height']:,} px in {grid['crs'][:60]}"


def _planned(plan: dict[str, Any]) -> list[str]:
    lines = [
        f"{one['status']:<13}{one['name']}  {one.get('reason', one['source'])}" for one in plan["scenes"]
    ]
    lines += [f"{'removed':<13}{name}" for name in plan["removed"]]
    if plan["up_to_date"]:
        return [*lines, "Nothing is new, so a run would change nothing."]
    pairs = f"A run would match about {plan['pairs']['to_match']:,} of {plan['pairs']['all']:,} pairs"
    return [
        *lines,
        f"{pairs}, and write about {_size(plan['mosaic'])}."
        if plan["mosaic"]
        else "No scene could be placed.",
    ]


def _done(report: dict[str, Any], worked: bool, folder: str) -> list[str]:
    used = sum(one["status"] == "used" for one in report["scenes"])
    held = f"{used:,} of {len(report['scenes']):,} scenes, {_size(report['mosaic'])}"
    if not worked:
        return [f"Nothing is new. {folder} holds {held}."]
    seams = [
        one["after_px"]["median"] for one in report["overlaps"] if one["status"] == "used" and one["after_px"]
    ]
    return [
        f"Mosaicked {held}.",
        f"  Pairs        {report['pairs']['matched_in_this_run']:,} matched now, of {report['pairs']['all']:,}",
        *([f"  Widest seam  median {max(seams):.2f} px at its tie points"] if seams else []),
        f"  Written to   {folder}",
    ]
