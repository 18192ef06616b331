"""Brings a mosaic up to date with its scenes."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from tilereg.errors import InputError, RegistrationRefused
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.execution.workers import check_workers
from tilereg.urls import is_remote
from tilereg.workflows.block import inspection
from tilereg.workflows.block.footprints import output_grid
from tilereg.workflows.block.inputs import Inputs, Opened, Skipped
from tilereg.workflows.block.pair_selection import Matcher
from tilereg.workflows.block.placing import place
from tilereg.workflows.block.settings import Job
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.dry_run import plan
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
    opened = Job.of(job, settings)
    return plan(opened) if dry_run else update(opened, lambda: nullcontext(Runner()))[0]


def update(job: Job, running: Callable[[], AbstractContextManager[Runner]]) -> tuple[dict[str, Any], bool]:
    """Return the report, and whether anything was done. `running` is called only if there is work."""
    with MosaicFolder(job) as output:
        output.check_own()
        inputs = Inputs(job)
        standing = found = output.standing(inputs.key)
        if found is None:
            with running() as runner:
                found = _around_failures(output, inputs, runner)
        if found["status"] == "refused":
            first = "".join(f". {warning}" for warning in found["warnings"][:1])
            page = output.path / output.report_names(refused=True)[1]
            raise RegistrationRefused(f"{found['reason']}{first}. See {page}")
        output.withdraw_refusal()
    return found, standing is None


def _around_failures(output: MosaicFolder, inputs: Inputs, runner: Runner) -> dict[str, Any]:
    """A scene that changes or fails in mid-run is set aside, and the rest goes on from what is stored."""
    skipped = [one for one in inputs.scenes if isinstance(one, Skipped)]
    scenes = _without(skipped, inputs.scenes)
    _check_size(Matcher(inputs, scenes, output.state))
    check_workers([one.scene for one in inputs.references])
    broken = inspection.unreadable(scenes, output.state, runner)
    # A scene that only a worker cannot open is the cluster's fault.
    check_workers([one.scene for one in map(inputs.scene, broken) if isinstance(one, Opened)])
    skipped += broken
    # What failed on another machine may work next time, without any change that shows here.
    settled = not any(is_remote(one.entry.location) for one in broken)
    while True:
        scenes = _without(skipped, scenes)
        try:
            found = _build(output, inputs, scenes, skipped, runner)
            break
        except InputError as error:
            if not (failed := _failed(inputs, scenes, error)):
                raise
            skipped, settled = skipped + failed, False
    refused = found["status"] == "refused"
    if settled:
        output.remember(inputs.key, refused)
    # A server that is down for a night must not cost its scenes' matches.
    if (
        settled
        and not refused
        and not any(one.status == "unreadable" and is_remote(one.entry.location) for one in skipped)
    ):
        output.state.forget_unused()
    for warning in [] if refused else found["warnings"]:
        log.warning("%s", warning)
    return found


def _build(
    output: MosaicFolder, inputs: Inputs, scenes: list[Opened], skipped: list[Skipped], runner: Runner
) -> dict[str, Any]:
    skipped = skipped + inspection.misfits(scenes)
    placing = place(Matcher(inputs, _without(skipped, scenes), output.state), runner)
    composer = Composer(inputs, placing.placed, output.state) if placing.placed else None
    skipped += placing.skipped + (composer.outside if composer else [])
    if composer is None or not composer.shown:
        return publish_refusal(output, inputs, placing, skipped, runner)

    def unchanged() -> None:
        if changed := next(filter(inputs.has_changed, placing.scenes), None):
            raise InputError(f"{changed.scene.name} changed during the run")

    return publish_mosaic(output, inputs, placing, skipped, composer, runner, unchanged)


def _check_size(matcher: Matcher) -> None:
    """Refuse an output beyond the limits before any pixel is read."""
    inputs = matcher.inputs
    if held := [pair.second.outline for pair in matcher.controls()]:
        output_grid(inputs.lattice, held, inputs.area, inputs.job.settings)


def _failed(inputs: Inputs, scenes: Sequence[Opened], error: InputError) -> list[Skipped]:
    changed = [one for one in scenes if inputs.has_changed(one)]
    return [Skipped.of(one, "unreadable", f"{one.scene.name} changed during the run") for one in changed] or [
        Skipped.of(one, "unreadable", error) for one in scenes if str(error).startswith(f"{one.scene.name} ")
    ]


def _without(skipped: Sequence[Skipped], scenes: Sequence[Opened | Skipped]) -> list[Opened]:
    names = {one.name for one in skipped}
    return [one for one in scenes if isinstance(one, Opened) and one.name not in names]
