"""Writes a run's files, which take their places together or not at all."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tilereg.io.stac.item import item_text
from tilereg.report.pages.mosaic import MosaicViews, mosaic_page
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block import files
from tilereg.workflows.block.inputs import Inputs, Skipped
from tilereg.workflows.block.placing import Placing
from tilereg.workflows.mosaic import findings as report
from tilereg.workflows.mosaic import views
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.folder import MosaicFolder
from tilereg.workflows.mosaic.scene_files import write_scene_files
from tilereg.workflows.register.findings import report_text, timings


def publish_mosaic(
    output: MosaicFolder,
    inputs: Inputs,
    placing: Placing,
    skipped: Sequence[Skipped],
    composer: Composer,
    runner: Runner,
    last_check: Callable[[], None],
) -> dict[str, Any]:
    """`last_check` may raise an error, to keep what was written from being published."""
    with output.publishing() as draft:
        composer.write(draft, runner)
        with runner.stage("Writing the report"):
            rpcs = {one.opened.name: write_scene_files(draft, inputs, one) for one in composer.shown}
            times = [one.opened.acquired for one in composer.shown]
            item = item_text(output.path.name or "mosaic", composer.grid, times, files.MOSAIC, files.SOURCES)
            (draft / files.ITEM).write_text(item, "utf-8")
            found = report.heading(inputs, "mosaicked") | report.findings(
                inputs, placing, skipped, composer, rpcs
            )
            shown = views.of_mosaic(inputs, placing, composer, found, draft / files.MOSAIC, runner)
        _write_report(draft, output.report_names(refused=False), found, shown, runner)
        last_check()
    return found


def publish_refusal(
    output: MosaicFolder, inputs: Inputs, placing: Placing, skipped: Sequence[Skipped], runner: Runner
) -> dict[str, Any]:
    count = len(inputs.listed)
    reason = f"all scenes are left out ({count:,} found)" if count else "no scene was found"
    found = (
        report.heading(inputs, "refused")
        | {"reason": reason}
        | report.findings(inputs, placing, skipped, None, {})
    )
    with output.publishing(replaces_result=False) as draft:
        _write_report(
            draft, output.report_names(refused=True), found, views.of_refusal(inputs, placing), runner
        )
    return found


def _write_report(
    draft: Path, names: tuple[str, str], found: dict[str, Any], shown: MosaicViews, runner: Runner
) -> None:
    found["seconds"] = timings(runner.seconds)
    for name, text in zip(names, (report_text(found), mosaic_page(found, shown)), strict=True):
        (draft / name).write_text(text, "utf-8")
