"""Registers one scene onto another."""

import logging
import os
import shutil
from collections.abc import Callable
from typing import Any

from tilereg.errors import RegistrationRefused
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.raster.scene import SceneLike
from tilereg.io.results.reports import ResultReport
from tilereg.io.results.store import Store
from tilereg.matching.matches import Matches
from tilereg.models.mapping import Model
from tilereg.report import Views
from tilereg.settings import Settings, validated
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.execution.workers import check_workers
from tilereg.tiling.output.warp import Warp
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.workflows.pair.job import Job, open_job
from tilereg.workflows.pair.pipeline import History, MatchedPair, match_pair
from tilereg.workflows.previews import refusal_views, result_views
from tilereg.workflows.register import findings
from tilereg.workflows.register.folder import Products, Raster, ResultFolder
from tilereg.workflows.register.result import Registration
from tilereg.workflows.rpc import refined_rpc

log = logging.getLogger(__name__)


def register(reference: SceneLike, moving: SceneLike, **settings: Any) -> Registration:
    """Find where each pixel of `reference` lies in `moving`.

    Each image is a path or an xarray object. The keywords are the command's settings, such as
    `moving_band=2` or `max_shift=500`. Tasks run on the active dask client, or on local threads.

    Raises `InputError` for an unusable image or setting, and `RegistrationRefused` where no result can
    be trusted.
    """
    job, runner = open_job(reference, moving, validated(Settings, settings)), Runner()
    check_workers([job.reference, job.moving])
    products = _products(job, match_pair(job, runner), runner)
    log_warnings(products.report, job)
    return Registration(products)


def register_into(path: str | os.PathLike[str], job: Job, runner: Runner, overwrite: bool) -> ResultReport:
    """Register, write the result or the reason for a refusal, and return the report."""
    return match_into(ResultFolder(path), job, runner, overwrite, _products)


def match_into(
    folder: ResultFolder,
    job: Job,
    runner: Runner,
    overwrite: bool,
    products_of: Callable[[Job, MatchedPair, Runner], Products[Raster]],
) -> ResultReport:
    """Match a pair, resuming from the folder's checkpoints, and write its products or the reason for a refusal."""
    with folder:
        folder.check_replaceable(job, overwrite, "--overwrite")
        if not overwrite and (report := folder.finished_report(job)):
            log.info("%s already holds this job's result", folder.path)
            log_warnings(report, job)
            return report
        check_workers([job.reference, job.moving])
        folder.check_writable(job)
        checkpoints, history = Store(folder.work / "checkpoints"), History()
        checkpoints.upgrade_checkpoints()
        try:
            matched = match_pair(job, runner, history, checkpoints)
        except RegistrationRefused as refusal:
            tried = history.levels[-1].matches if history.levels else Matches.none()
            views = refusal_views(history.overlap, tried, runner) if history.overlap else None
            folder.publish_refusal(findings.refusal_report(job, history, str(refusal), runner.seconds), views)
            shutil.rmtree(checkpoints.folder, ignore_errors=True)
            raise
        products = products_of(job, matched, runner)
        log_warnings(products.report, job)
        report = folder.publish(products, runner)
        shutil.rmtree(checkpoints.folder, ignore_errors=True)
        return report


def _products(job: Job, matched: MatchedPair, runner: Runner) -> Products[Warp]:
    overlap, fit, moving = matched.overlap, matched.fit, job.moving
    footprint = matched.footprint
    reader = PlaneReader.of(moving, overlap.moving.survey.reader.zero_border)
    warp = Warp(moving, Sampler(reader, fit.mapping, resampling=job.settings.resampling), footprint)
    rpc = refined_rpc(fit.mapping, footprint, fit.matches.source[fit.matches.kept])
    return gather_products(job, matched, warp, result_views(matched, runner), rpc, runner)


def model_of(job: Job, matched: MatchedPair) -> Model:
    return Model(job.reference.geometry, matched.fit.mapping, matched.footprint)


def gather_products(
    job: Job, matched: MatchedPair, raster: Raster, views: Views, rpc: RpcFit | None, runner: Runner
) -> Products[Raster]:
    model, report = model_of(job, matched), findings.result_report(job, matched, rpc, runner.seconds)
    tiepoints = findings.tiepoint_table(matched.fit, model)
    return Products(job, model, raster, tiepoints, matched.uncertainty, report, views, rpc)


def log_warnings(report: ResultReport, job: Job) -> None:
    for warning in report.warnings:
        if warning not in job.warnings:
            log.warning("%s", warning)
