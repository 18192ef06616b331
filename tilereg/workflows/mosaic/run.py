"""Brings a mosaic up to date with its scenes, or says what that would take."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from tilereg.errors import InputError, RegistrationRefused
from tilereg.io.results.mosaic_reports import MosaicPlan, MosaicReport, PairCounts, SceneSummary
from tilereg.tiling.execution.runner import Progress, Runner
from tilereg.tiling.execution.workers import check_workers
from tilereg.urls import is_remote
from tilereg.workflows.block import inspection
from tilereg.workflows.block.adjustment import adjust_block
from tilereg.workflows.block.bands import mosaic_bands
from tilereg.workflows.block.footprints import output_grid
from tilereg.workflows.block.inputs import BlockInputs, OpenScene, SkippedScene
from tilereg.workflows.block.pair_selection import PairSelection
from tilereg.workflows.block.settings import MosaicSettings
from tilereg.workflows.mosaic import findings
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.folder import MosaicFolder
from tilereg.workflows.mosaic.publishing import publish_mosaic, publish_refusal

log = logging.getLogger(__name__)


def mosaic(
    job: str | os.PathLike[str] | None = None, *, dry_run: bool = False, **settings: Any
) -> dict[str, Any]:
    """Match scenes to a reference and to each other, and write their mosaic. Return its `report.json`.

    `job` is a job file. The keywords are its keys, such as `scenes="incoming/*.tif"`, and take precedence.
    Only what is new since the last run is matched. `dry_run` returns what would be done, and writes nothing.
    Tasks run on the active dask client, or on local threads.

    Raises `InputError` for an unusable job or reference, and `RegistrationRefused` if no scene can be used.
    """
    chosen = MosaicSettings.read(job, settings)
    return (plan(chosen) if dry_run else update(chosen, lambda: nullcontext(Runner()))[0]).as_dict()


def update(
    settings: MosaicSettings,
    running: Callable[[], AbstractContextManager[Runner]],
    opening: AbstractContextManager[Progress | None] | None = None,
) -> tuple[MosaicReport, bool]:
    """Return the report, and whether anything was done. `running` is called only if there is work.

    The scenes are opened within `opening`, which shows warnings and the progress of downloads.
    """
    _check_format(settings)
    with MosaicFolder(settings.output_folder) as output:
        output.check_own()
        with opening or nullcontext() as progress:
            inputs = BlockInputs(settings, progress)
        current = report = output.current_report(inputs.key)
        if report is None:
            with running() as runner:
                report = _build_with_retries(output, inputs, runner)
        if report.status == "refused":
            page = output.path / output.report_names(refused=True)[1]
            raise RegistrationRefused(". ".join([str(report.reason), *report.warnings[:1], f"See {page}"]))
        output.withdraw_refusal()
    return report, current is None


def plan(settings: MosaicSettings) -> MosaicPlan:
    """Say what a run would do, without reading a pixel, taking the lock or writing.

    Overlaps and the extent go by the scenes' own georeferencing, so a run's may differ a little.
    """
    _check_format(settings)
    inputs, output = BlockInputs(settings, offline=True), MosaicFolder(settings.output_folder)
    output.check_own()
    bands = mosaic_bands(inputs, inputs.scenes, inspection.medians(inputs.scenes, output.store))
    skipped = inputs.skipped + bands.incompatible
    selection = PairSelection(inputs, _without(skipped, inputs.scenes), output.store)
    pairs = selection.planned()
    paired = [pair.second for pair in pairs] + [pair.first for pair in pairs if not pair.is_control]
    outlines = list({one.name: one.outline for one in paired}.values())
    rows = {one.name: findings.skipped_summary(one) for one in skipped}
    for one in selection.scenes:
        status = "known" if inspection.is_known(one, output.store) else "new"
        rows[one.name] = SceneSummary(name=one.name, source=one.source, status=status)
    to_match = sum(pair.stored() is None for pair in pairs)
    try:
        reason = None
        inputs.check_nothing_is_lost(skipped)
    except InputError as error:
        reason = str(error)
    return MosaicPlan(
        **dict(findings.heading(inputs, "planned")),
        up_to_date=output.current_report(inputs.key) is not None,
        mosaic=findings.grid_summary(output_grid(inputs.lattice, outlines, inputs.area, settings))
        if paired
        else None,
        pairs=PairCounts(all=len(pairs), to_match=to_match),
        scenes=[rows[one.name] for one in inputs.listed],
        removed=[row.name for row in inputs.published.scenes if row.name not in rows],
        reason=reason,
    )


def _check_format(settings: MosaicSettings) -> None:
    if settings.format != "cog":
        raise InputError("setting format: a mosaic is always a COG")


def _build_with_retries(output: MosaicFolder, inputs: BlockInputs, runner: Runner) -> MosaicReport:
    """A scene that changes or fails in mid-run is set aside, and the rest goes on from what is stored."""
    controls = PairSelection(inputs, inputs.scenes, output.store).with_references()
    if controls:  # An output beyond the limits is refused before any pixel is read.
        output_grid(inputs.lattice, [pair.second.outline for pair in controls], inputs.area, inputs.settings)
    check_workers([one.scene for one in inputs.references])
    broken = inspection.unreadable(inputs.scenes, output.store, runner)
    # A scene that only a worker cannot open is the cluster's fault.
    check_workers([one.scene for one in map(inputs.try_open, broken) if isinstance(one, OpenScene)])
    skipped = inputs.skipped + broken
    # What failed on another machine may work next time, without any change that shows here.
    repeatable = not any(is_remote(one.entry.location) for one in broken)
    while True:
        try:
            report = _build(output, inputs, skipped, runner)
            break
        except InputError as error:
            if not (failed := _scenes_at_fault(inputs, _without(skipped, inputs.scenes), error)):
                raise
            skipped, repeatable = skipped + failed, False
    if repeatable:
        output.remember(inputs.key, refused=report.status == "refused")
    if report.status != "refused":
        # A server that is down for a night must not cost its scenes' matches.
        if repeatable and not any(
            one.status == "unreadable" and is_remote(one.entry.location) for one in skipped
        ):
            output.store.forget_unused()
        for warning in report.warnings:
            log.warning("%s", warning)
    return report


def _build(
    output: MosaicFolder, inputs: BlockInputs, skipped: list[SkippedScene], runner: Runner
) -> MosaicReport:
    if readable := _without(skipped, inputs.scenes):  # With no scene at all, the refusal keeps the mosaic.
        inputs.check_nothing_is_lost(skipped)
    bands = mosaic_bands(inputs, readable, inspection.medians(readable, output.store))
    skipped = skipped + bands.incompatible
    block = adjust_block(PairSelection(inputs, _without(skipped, inputs.scenes), output.store), runner)
    composer = Composer(inputs, block.placed, bands, output.store) if block.placed else None
    skipped += block.skipped() + (composer.outside if composer else [])
    if composer is None or not composer.shown:
        return publish_refusal(output, inputs, block, skipped, runner)
    return publish_mosaic(output, inputs, block, skipped, composer, runner)


def _scenes_at_fault(
    inputs: BlockInputs, scenes: Sequence[OpenScene], error: InputError
) -> list[SkippedScene]:
    if changed := [one for one in scenes if inputs.has_changed(one)]:
        return [one.skipped("unreadable", f"{one.scene.name} changed during the run") for one in changed]
    return [one.skipped("unreadable", error) for one in scenes if str(error).startswith(f"{one.scene.name} ")]


def _without(skipped: Sequence[SkippedScene], scenes: Sequence[OpenScene]) -> list[OpenScene]:
    names = {one.name for one in skipped}
    return [one for one in scenes if one.name not in names]
