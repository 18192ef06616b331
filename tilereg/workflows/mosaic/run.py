"""Brings a mosaic up to date with its scenes, or says what that would take."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from tilereg.errors import InputError
from tilereg.io.results.mosaic_reports import BlockPlan, MosaicReport
from tilereg.tiling.execution.runner import Progress, Runner
from tilereg.workflows.block import inspection
from tilereg.workflows.block import run as block_run
from tilereg.workflows.block.adjustment import adjust_block
from tilereg.workflows.block.bands import mosaic_bands
from tilereg.workflows.block.inputs import BlockInputs, SkippedScene, without
from tilereg.workflows.block.pairs.selection import PairSelection
from tilereg.workflows.block.settings import MosaicSettings
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.publishing import MosaicFolder, publish_mosaic, publish_refusal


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
    output = MosaicFolder(settings.output_folder)
    return block_run.update(output, partial(BlockInputs, settings), partial(_build, output), running, opening)


def plan(settings: MosaicSettings) -> BlockPlan:
    _check_format(settings)
    inputs, output = BlockInputs(settings, offline=True), MosaicFolder(settings.output_folder)
    output.check_own()
    bands = mosaic_bands(inputs, inputs.scenes, inspection.medians(inputs.scenes, output.store))
    return block_run.plan(output, inputs, bands.incompatible)


def _check_format(settings: MosaicSettings) -> None:
    if settings.format != "cog":
        raise InputError("setting format: a mosaic is always a COG")


def _build(
    output: MosaicFolder, inputs: BlockInputs, skipped: list[SkippedScene], runner: Runner
) -> MosaicReport:
    readable = without(skipped, inputs.scenes)
    bands = mosaic_bands(inputs, readable, inspection.medians(readable, output.store))
    skipped = skipped + bands.incompatible
    block = adjust_block(PairSelection(inputs, without(skipped, inputs.scenes), output.store), runner)
    composer = Composer(inputs, block.placed, bands, output.store) if block.placed else None
    skipped += block.skipped() + (composer.outside if composer else [])
    if composer is None or not composer.shown:
        return publish_refusal(output, inputs, block, skipped, runner)
    return publish_mosaic(output, inputs, block, skipped, composer, runner)
