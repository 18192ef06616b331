"""Registers one scene onto another."""

import logging
import os
from dataclasses import replace
from typing import Any

from dask.base import tokenize

from tilereg.errors import InputError, RegistrationRefused
from tilereg.io.output import REFUSAL, REPORT, OutputFolder
from tilereg.io.scene import SceneLike, open_scene
from tilereg.matching.method import Method
from tilereg.models.model import Model
from tilereg.settings import Settings, validated
from tilereg.tiling.runner import Runner
from tilereg.tiling.sampler import Sampler
from tilereg.tiling.warp import Warp
from tilereg.version import __version__
from tilereg.workflows import report, verdict
from tilereg.workflows.coarse_to_fine import Descent, Pass
from tilereg.workflows.pairing import pair_up
from tilereg.workflows.report import Heading
from tilereg.workflows.result import PRODUCTS, Registration, check_replaceable, publish

log = logging.getLogger(__name__)


def register(reference: SceneLike, moving: SceneLike, **settings: Any) -> Registration:
    """Find where each pixel of `reference` lies in `moving`.

    Each image is a path or an xarray object. The keywords are the command's settings, such as
    `moving_band=2` or `max_shift=500`. Tasks run on the active dask client, or on local threads.

    Raises `InputError` for an unusable image or setting, and `RegistrationRefused` where no result can
    be trusted.
    """
    return _register(open_job(reference, moving, validated(Settings, settings)), Runner(), [])


def open_job(reference: SceneLike, moving: SceneLike, settings: Settings) -> Heading:
    """Open both scenes and check them against the settings. No pixel is read."""
    scenes = (
        open_scene(reference, "reference").with_nodata(settings.reference_nodata, "reference_nodata"),
        open_scene(moving, "moving").with_nodata(settings.moving_nodata, "moving_nodata"),
    )
    scenes[0].band_indexes(settings.reference_band, "reference_band")
    scenes[1].band_indexes(settings.moving_band, "moving_band")
    job = tokenize(__version__, [scene.fingerprint for scene in scenes], repr(settings))
    return Heading(job, *scenes, settings)


def register_into(
    folder: str | os.PathLike[str], job: Heading, runner: Runner, overwrite: bool
) -> dict[str, Any]:
    """Register, write the result or the reason for a refusal, and return the report."""
    with OutputFolder(folder, PRODUCTS) as output:
        check_replaceable(output, job.job, overwrite, "--overwrite")
        for scene in (job.reference, job.moving):
            if any(scene.is_file(output.path / name) for name in PRODUCTS):
                raise InputError(
                    f"the result would replace its own input, {scene.name}; choose another folder"
                )
        finished = output.report().get("job") == job.job and all(
            (output.path / name).exists() for name in PRODUCTS
        )
        if finished and not overwrite:
            log.info("%s already holds this job's result", output.path)
            return output.report()
        passes: list[Pass] = []
        try:
            result = _register(job, runner, passes)
        except RegistrationRefused as refusal:
            text = report.report_text(report.refused(job, passes, str(refusal), runner.seconds))
            with output.publishing(replaces_result=False) as draft:
                (draft / (REFUSAL if output.has_result else REPORT)).write_text(text, "utf-8")
            raise
        return publish(result, output, runner)


def _register(job: Heading, runner: Runner, passes: list[Pass]) -> Registration:
    moving, settings = job.moving, job.settings
    with runner.stage("Reading"):
        pair = pair_up(job.reference, moving, settings, runner)
    fit = Descent(pair, Method(), runner, passes).run()

    level = passes[-1].level
    verdict.check_fit(fit, level.pixel_size)
    coverage = verdict.coverage(fit.matches, pair.common_ground(fit.mapping), level)
    warnings = verdict.warnings(fit, coverage, level)
    for warning in warnings:
        log.warning("%s", warning)

    model = Model(job.reference.geometry, fit.mapping, fit.mapping.footprint())
    resampling = "nearest" if moving.content.palette else settings.resampling
    view = replace(pair.moving.survey.view, bands=moving.band_indexes(), merged=False, tone=None)
    warp = Warp(moving, Sampler(view, model.mapping, resampling=resampling), model.footprint)
    found = report.accepted(job, passes, fit, coverage, warnings, runner.seconds)
    return Registration(model, warp, report.tiepoint_table(fit, model), found)
