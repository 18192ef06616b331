"""Measures a pair's misalignment, with the matching, the folder and the report of a registration."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

from tilereg.errors import InputError
from tilereg.io.raster.scene import SceneLike
from tilereg.io.results.reports import ResultReport
from tilereg.io.terrain.download import Progress
from tilereg.settings import OUTPUT_SETTINGS, Limit, Settings, validated
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.execution.workers import check_workers
from tilereg.workflows.export.shift_field import ShiftField, have_shifts
from tilereg.workflows.measure import findings
from tilereg.workflows.measure.result import Measurement
from tilereg.workflows.pair.job import Job, open_job
from tilereg.workflows.pair.pipeline import MatchedPair, match_pair
from tilereg.workflows.previews import result_views
from tilereg.workflows.register.folder import Products, ResultFolder
from tilereg.workflows.register.run import gather_products, log_warnings, match_into, model_of


def measure(
    reference: SceneLike, moving: "SceneLike | None" = None, *, limit: float | None = None, **settings: Any
) -> Measurement:
    """Measure how far `moving` lies from `reference`, as their georeferencing places them. Nothing is warped.

    Without `moving`, it measures `moving_band` of the one image against its `reference_band`. `limit` is the
    largest CE90 to accept, in pixels. The other keywords, and the errors, are those of `register`.
    """
    limit_px, runner = validated(Limit, {"limit": limit}).limit, Runner()
    job = open_measurement(reference, moving, validated(Settings, settings))
    check_workers([job.reference, job.moving])
    products = _products(job, match_pair(job, runner), runner, limit_px)
    log_warnings(products.report, job)
    return Measurement(products)


def measure_into(
    path: str | os.PathLike[str], job: Job, runner: Runner, overwrite: bool, limit_px: float | None
) -> ResultReport:
    """Measure, write the result or the reason for a refusal, and return the report."""
    folder = ResultFolder(path, "measured", limit_px)
    return match_into(folder, job, runner, overwrite, partial(_products, limit_px=limit_px))


def open_measurement(
    reference: SceneLike, moving: "SceneLike | None", settings: Settings, progress: Progress | None = None
) -> Job:
    if idle := [
        name for name in OUTPUT_SETTINGS if name in settings.model_fields_set and getattr(settings, name)
    ]:
        raise InputError(f"setting {idle[0]}: it concerns the warped image, and measure writes none")
    if moving is None and None in (settings.reference_band, settings.moving_band):
        raise InputError("name a second image, or two bands of this one with reference_band and moving_band")
    job = open_job(reference, reference if moving is None else moving, settings, progress)
    if not have_shifts(job.reference.geometry, job.moving.geometry):
        name = (job.reference if job.reference.geometry.crs is None else job.moving).name
        raise InputError(
            f"{name} has no CRS, so nothing says where it should lie on the other image, and there is no "
            "misalignment to measure. A raw scene needs dem or height; a plain picture can only be registered"
        )
    return job


def _products(job: Job, matched: MatchedPair, runner: Runner, limit_px: float | None) -> Products[ShiftField]:
    with runner.stage("Measuring"):
        field = runner.call(ShiftField.of, model_of(job, matched), matched.uncertainty)
        shifts = findings.measured_shifts(matched)
        misalignment = findings.misalignment(shifts, matched.fit.mapping.grid, limit_px)
    products = gather_products(job, matched, field, result_views(matched, runner, shifts), None, runner)
    return replace(products, report=findings.measurement_report(products.report, job, misalignment, field))
