"""Brings a stack's folder up to date with its scenes, or says what that would take."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

from tilereg.io.results.mosaic_reports import BlockPlan, StackReport
from tilereg.tiling.execution.runner import Progress, Runner
from tilereg.tiling.execution.workers import check_zarr_output
from tilereg.workflows.block import run as block_run
from tilereg.workflows.block.inputs import SkippedScene
from tilereg.workflows.stack.inputs import StackInputs
from tilereg.workflows.stack.placing import lacking_bands, place_dates
from tilereg.workflows.stack.publishing import StackFolder, publish_stack
from tilereg.workflows.stack.settings import StackSettings


def update(
    settings: StackSettings,
    running: Callable[[], AbstractContextManager[Runner]],
    opening: AbstractContextManager[Progress | None] | None = None,
    open_inputs: Callable[[StackSettings, Progress | None], StackInputs] = StackInputs,
) -> tuple[StackReport, bool]:
    """Return the report, and whether anything was done. `running` is called only if there is work."""
    output = StackFolder(settings.output_folder)

    def build(inputs: StackInputs, skipped: list[SkippedScene], runner: Runner) -> StackReport:
        if settings.format == "zarr":
            check_zarr_output(output.work)
        return publish_stack(output, place_dates(inputs, skipped, output.store, runner), runner)

    return block_run.update(output, partial(open_inputs, settings), build, running, opening)


def plan(settings: StackSettings) -> BlockPlan:
    output = StackFolder(settings.output_folder)
    output.check_own()
    inputs = StackInputs(settings, offline=True)
    return block_run.plan(output, inputs, lacking_bands(inputs, inputs.scenes))
