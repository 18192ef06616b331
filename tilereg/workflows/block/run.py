"""Brings a mosaic or a stack up to date with its scenes, or says what that would take."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from tilereg.errors import InputError, RegistrationRefused
from tilereg.io.results.mosaic_reports import BlockPlan, BlockReport, PairCounts, SceneSummary
from tilereg.tiling.execution.runner import Progress, Runner
from tilereg.tiling.execution.workers import check_workers
from tilereg.urls import is_remote
from tilereg.workflows.block import inspection
from tilereg.workflows.block.footprints import output_grid
from tilereg.workflows.block.inputs import BlockInputs, OpenScene, SkippedScene, without
from tilereg.workflows.block.output import findings
from tilereg.workflows.block.output.folder import BlockFolder, Report
from tilereg.workflows.block.pairs.selection import PairSelection

log = logging.getLogger(__name__)

Inputs = TypeVar("Inputs", bound=BlockInputs)


def update(
    output: BlockFolder[Report],
    open_inputs: Callable[[Progress | None], Inputs],
    build: Callable[[Inputs, list[SkippedScene], Runner], Report],
    running: Callable[[], AbstractContextManager[Runner]],
    opening: AbstractContextManager[Progress | None] | None = None,
) -> tuple[Report, bool]:
    """Return the report, and whether anything was done. `running` is called only if there is work.

    `build` places the scenes that are not skipped, and publishes the result or a refusal.
    The scenes are opened within `opening`, which shows warnings and the progress of downloads.
    """
    with output:
        output.check_own()
        with opening or nullcontext() as progress:
            inputs = open_inputs(progress)
        current = report = output.current_report(inputs.key)
        if report is None:
            with running() as runner:
                report = _build_with_retries(output, inputs, build, runner)
        if report.status == "refused":
            raise refusal(report, f"See {output.path / output.report_names(refused=True)[1]}")
        output.withdraw_refusal()
    return report, current is None


def refusal(report: BlockReport, *advice: str) -> RegistrationRefused:
    return RegistrationRefused(". ".join([str(report.reason), *report.warnings[:1], *advice]))


def plan(output: BlockFolder[Report], inputs: BlockInputs, incompatible: list[SkippedScene]) -> BlockPlan:
    """Say what a run would do, without reading a pixel, taking the lock or writing.

    Overlaps and the extent go by the scenes' own georeferencing, so a run's may differ a little.
    """
    skipped, settings = inputs.skipped + incompatible, inputs.settings
    selection = PairSelection(inputs, without(skipped, inputs.scenes), output.store)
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
    return BlockPlan(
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


def _build_with_retries(
    output: BlockFolder[Report],
    inputs: Inputs,
    build: Callable[[Inputs, list[SkippedScene], Runner], Report],
    runner: Runner,
) -> Report:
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
        if without(skipped, inputs.scenes):  # With no scene at all, the refusal keeps what is published.
            inputs.check_nothing_is_lost(skipped)
        try:
            report = build(inputs, skipped, runner)
            break
        except InputError as error:
            if not (failed := _scenes_at_fault(inputs, without(skipped, inputs.scenes), error)):
                raise
            skipped, repeatable = skipped + failed, False
    if repeatable:
        output.remember(inputs.key, refused=report.status == "refused")
    if report.status != "refused":
        output.store.forget_unused()
        for warning in report.warnings:
            log.warning("%s", warning)
    return report


def _scenes_at_fault(
    inputs: BlockInputs, scenes: Sequence[OpenScene], error: InputError
) -> list[SkippedScene]:
    if changed := [one for one in scenes if inputs.has_changed(one)]:
        return [one.skipped("unreadable", f"{one.scene.name} changed during the run") for one in changed]
    return [one.skipped("unreadable", error) for one in scenes if str(error).startswith(f"{one.scene.name} ")]
