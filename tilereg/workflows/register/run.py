"""Registers one scene onto another."""

import logging
import os
from dataclasses import dataclass, field, replace
from typing import Any

from tilereg.errors import RegistrationRefused
from tilereg.io.raster.scene import SceneLike
from tilereg.io.results.checkpoints import Checkpoints
from tilereg.io.results.folder import OutputFolder
from tilereg.matching.method import Method
from tilereg.models.mapping import Model
from tilereg.settings import Settings, validated
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.execution.workers import check_workers
from tilereg.tiling.output.warp import Warp
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.coarse_to_fine import Descent, Pass
from tilereg.workflows.pair.job import Job, open_job
from tilereg.workflows.pair.overlap import Pair, pair_up
from tilereg.workflows.register import findings as report
from tilereg.workflows.register.result import (
    PRODUCTS,
    Registration,
    check_replaceable,
    holds_result,
    publish,
    publish_refusal,
    spare_inputs,
)
from tilereg.workflows.rpc import refined_rpc, rpc_warnings
from tilereg.workflows.views import gather_views

log = logging.getLogger(__name__)


def register(reference: SceneLike, moving: SceneLike, **settings: Any) -> Registration:
    """Find where each pixel of `reference` lies in `moving`.

    Each image is a path or an xarray object. The keywords are the command's settings, such as
    `moving_band=2` or `max_shift=500`. Tasks run on the active dask client, or on local threads.

    Raises `InputError` for an unusable image or setting, and `RegistrationRefused` where no result can
    be trusted.
    """
    return _register(open_job(reference, moving, validated(Settings, settings)), Runner(), _Trail())


def register_into(
    folder: str | os.PathLike[str], job: Job, runner: Runner, overwrite: bool
) -> dict[str, Any]:
    """Register, write the result or the reason for a refusal, and return the report."""
    with OutputFolder(folder, PRODUCTS) as output:
        check_replaceable(output, job.key, overwrite, "--overwrite")
        spare_inputs(output, job)
        if holds_result(output, job.key) and not overwrite:
            log.info("%s already holds this job's result", output.path)
            for warning in output.report().get("warnings", []):
                log.warning("%s", warning)
            return output.report()
        checkpoints, trail = Checkpoints(output.work / "checkpoints", job.key), _Trail()
        try:
            written = publish(_register(job, runner, trail, checkpoints), output, runner)
        except RegistrationRefused as refusal:
            tried = trail.passes[-1].matches if trail.passes else None
            views = gather_views(trail.pair, None, runner, tried) if trail.pair else None
            publish_refusal(report.refused(job, trail.passes, str(refusal), runner.seconds), views, output)
            checkpoints.clear()
            raise
        checkpoints.clear()
        return written


@dataclass
class _Trail:
    """How far a run has come, so that a refusal can show it."""

    pair: Pair | None = None
    passes: list[Pass] = field(default_factory=list)


def _register(
    job: Job, runner: Runner, trail: _Trail, checkpoints: Checkpoints | None = None
) -> Registration:
    moving, settings = job.moving, job.settings
    check_workers([job.reference, moving])
    with runner.stage("Reading"):
        trail.pair = pair = pair_up(job.reference, moving, settings, runner)
    fit = Descent(pair, Method.of(settings), runner, trail.passes, checkpoints).run()

    level = trail.passes[-1].level
    verdict.check_fit(fit, level.pixel_size)
    coverage = verdict.coverage(fit.matches, pair.common_ground(fit.mapping), level)
    rpc = refined_rpc(fit.mapping, fit.matches.source[fit.matches.kept])
    warnings = verdict.warnings(fit, coverage, level) + rpc_warnings(rpc)
    for warning in warnings:
        log.warning("%s", warning)

    footprint = fit.mapping.footprint() & pair.reference.mapping.footprint() & pair.area
    model = Model(job.reference.geometry, fit.mapping, footprint)
    resampling = "nearest" if moving.content.palette else settings.resampling
    view = replace(pair.moving.survey.view, bands=moving.band_indexes(), merged=False, tone=None, masks=())
    warp = Warp(moving, Sampler(view, model.mapping, resampling=resampling), footprint)
    views = gather_views(pair, fit, runner)
    found = report.accepted(job, pair.start, trail.passes, fit, coverage, rpc, warnings, runner.seconds)
    return Registration(
        job, model, warp, report.tiepoint_table(fit, model), found, views, rpc.rpc if rpc else None
    )
