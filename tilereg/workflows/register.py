"""Registers one scene onto another."""

import logging
import os
from dataclasses import replace
from typing import Any

from dask.base import tokenize

from tilereg.errors import InputError, RegistrationRefused
from tilereg.geometry.terrain import Terrain
from tilereg.io.control_points import read_control_points
from tilereg.io.dem import open_terrain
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
from tilereg.workflows.result import PRODUCTS, Registration, check_replaceable, products_of, publish
from tilereg.workflows.rpc import GOOD_FIT_PX, REFINED_RPC, refined_rpc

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
    opened = (
        open_scene(reference, "reference", settings.polarisation).with_nodata(
            settings.reference_nodata, "reference_nodata"
        ),
        open_scene(moving, "moving", settings.polarisation).with_nodata(
            settings.moving_nodata, "moving_nodata"
        ),
    )
    terrain = terrain_of(settings) if any(scene.unplaced for scene in opened) else None
    if terrain is None and (settings.dem or settings.height is not None):
        log.warning("neither image is a raw scene, so the ground's height is not used")
    scenes = [scene.over(terrain) for scene in opened]
    scenes[0].band_indexes(settings.reference_band, "reference_band")
    scenes[1].band_indexes(settings.moving_band, "moving_band")
    points = read_control_points(settings.control_points) if settings.control_points else None
    job = tokenize(__version__, [scene.fingerprint for scene in scenes], repr(settings), points)
    return Heading(job, scenes[0], scenes[1], settings)


def terrain_of(settings: Settings) -> Terrain | None:
    if not settings.dem and settings.height is None:
        return None
    return open_terrain(settings.dem, settings.geoid, settings.height)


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
            (output.path / name).exists() for name in products_of(output.report())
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
    fit = Descent(pair, Method.of(settings), runner, passes).run()

    level = passes[-1].level
    verdict.check_fit(fit, level.pixel_size)
    coverage = verdict.coverage(fit.matches, pair.common_ground(fit.mapping), level)
    warnings = verdict.warnings(fit, coverage, level)
    supported = fit.matches.source[fit.matches.kept]
    rpc = refined_rpc(fit.mapping, supported)
    if rpc and rpc.rms_px > GOOD_FIT_PX:
        warnings.append(
            f"{REFINED_RPC} misses the model by {rpc.rms_px:.2f} px rms, since one RPC cannot follow it; "
            "registered.tif and model.json do not have that error"
        )
    for warning in warnings:
        log.warning("%s", warning)

    model = Model(
        job.reference.geometry, fit.mapping, fit.mapping.footprint() & pair.reference.mapping.footprint()
    )
    resampling = "nearest" if moving.content.palette else settings.resampling
    view = replace(pair.moving.survey.view, bands=moving.band_indexes(), merged=False, tone=None)
    warp = Warp(moving, Sampler(view, model.mapping, resampling=resampling), model.footprint)
    found = report.accepted(job, pair.start, passes, fit, coverage, rpc, warnings, runner.seconds)
    return Registration(model, warp, report.tiepoint_table(fit, model), found, rpc.rpc if rpc else None)
