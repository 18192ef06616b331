"""Turns what matching found into a registration's report and its table of tie points."""

import json
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np
import rasterio

from tilereg.arrays import Points
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.raster.scene import Scene
from tilereg.io.results import reports
from tilereg.matching.matches import Matches, Status
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.fitting.lean import heights_at
from tilereg.models.mapping import Model
from tilereg.version import __version__
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.coarse_to_fine import LevelResult
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.overlap import Overlap
from tilereg.workflows.pair.pipeline import History, MatchedPair
from tilereg.workflows.register.relief import relief_notes, relief_summary, relief_warnings
from tilereg.workflows.rpc import rpc_error, rpc_warnings

if TYPE_CHECKING:
    import pandas as pd

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "rasterio", "rioxarray", "scipy", "xarray")


def result_report(
    job: Job, matched: MatchedPair, rpc: RpcFit | None, seconds: dict[str, float]
) -> reports.ResultReport:
    fit, start, kept = matched.fit, matched.overlap.start, matched.fit.matches.kept
    coverage = verdict.coverage(fit.matches, matched.overlap.common_ground(fit.mapping), matched.finest)
    estimated_px = matched.uncertainty.over_output_px.astype(float)
    run = _run_summary(job, matched.overlap, matched.levels, seconds)
    return reports.ResultReport(
        status="registered",
        warnings=verdict.warnings(fit, estimated_px, coverage, matched.finest)
        + rpc_warnings(rpc)
        + relief_warnings(matched)
        + list(job.warnings),
        start=reports.StartSummary(
            by=start.by, significance=start.significance and round(start.significance, 1)
        ),
        pixel_size_m=rounded_pixel_size_m(fit.mapping.grid.part(matched.overlap.pyramid.region)),
        model=fit.mapping.correction.name,
        tiepoints=_counts(fit.matches),
        coverage=round(coverage, 4),
        median_shift_px=np.median(fit.before[kept], axis=0).round(3).tolist(),
        error_px=reports.Errors(
            estimated=reports.Distances.of(estimated_px),
            before=_distances(fit.before[kept]),
            held_out=_distances(fit.held_out[kept]),
            residual=_distances(fit.residual[kept]),
        ),
        held_out_px_by_model={name: round(score, 4) for name, score in fit.scores.items()},
        rpc=rpc_error(rpc),
        relief=relief_summary(matched),
        **dict(run.model_copy(update={"notes": run.notes + relief_notes(matched)})),
    )


def refusal_report(
    job: Job, history: History, reason: str, seconds: dict[str, float]
) -> reports.RefusalReport:
    counts = _counts(history.levels[-1].matches if history.levels else Matches.none())
    run = _run_summary(job, history.overlap, history.levels, seconds)
    return reports.RefusalReport(status="refused", reason=reason, tiepoints=counts, **dict(run))


def rounded_pixel_size_m(grid: Grid) -> float | None:
    size_m = pixel_size_m(grid)
    return float(f"{size_m:.4g}") if np.isfinite(size_m) else None


def _run_summary(
    job: Job, overlap: Overlap | None, levels: Sequence[LevelResult], seconds: dict[str, float]
) -> reports.RunSummary:
    versions = {
        "tilereg": __version__,
        "python": platform.python_version(),
        "gdal": rasterio.__gdal_version__,
    }
    return reports.RunSummary(
        notes=list(
            dict.fromkeys(job.reference.notes + job.moving.notes + (overlap.notes if overlap else ()))
        ),
        levels=[_level_summary(result) for result in levels],
        reference=_scene_summary(job.reference),
        moving=_scene_summary(job.moving),
        settings=json.loads(job.settings.model_dump_json()),
        job=job.key,
        versions=versions | {name: metadata.version(name) for name in _LIBRARIES},
        seconds=seconds,
    )


def _scene_summary(scene: Scene) -> reports.SceneSummary:
    return reports.SceneSummary(
        name=scene.name,
        location=scene.file.location if scene.file else None,
        width=scene.geometry.extent.width,
        height=scene.geometry.extent.height,
        bands=len(scene.content.bands),
        dtype=scene.content.dtype.name,
    )


def _level_summary(result: LevelResult) -> reports.LevelSummary:
    return reports.LevelSummary(
        pixel_size=result.level.pixel_size,
        search_radius_px=result.level.radius_px * result.level.pixel_size,
        candidates=len(result.matches),
        kept=int(result.matches.kept.sum()),
        model=result.fit.mapping.correction.name if result.fit else None,
    )


def _counts(matches: Matches) -> reports.TiePointCounts:
    counts = np.bincount(matches.status, minlength=len(Status)).tolist()
    rejected = {status.name.lower(): counts[status] for status in Status if status != Status.KEPT}
    return reports.TiePointCounts(candidates=len(matches), kept=counts[Status.KEPT], rejected=rejected)


def _distances(offsets_px: Points) -> reports.Distances:
    return reports.Distances.of(np.hypot(*offsets_px.T), counted=True)


def tiepoint_table(fit: Fit, model: Model) -> "pd.DataFrame":
    """One row a candidate, with the columns that docs/outputs.md describes."""
    import pandas as pd  # It is slow to import, and a mosaic or a stack has no use for it.

    matches, grid = fit.matches, model.mapping.grid
    pairs = {
        ("reference_col", "reference_row"): Link(grid, model.reference)(matches.source).round(4),
        ("moving_col", "moving_row"): fit.image_px.round(4),
        ("map_x", "map_y"): grid.to_ground(matches.source).round(9),
        ("shift_col", "shift_row"): fit.before.round(4),
        ("residual_col", "residual_row"): fit.residual.round(4),
    }
    columns = {name: values[:, axis] for names, values in pairs.items() for axis, name in enumerate(names)}
    measures = {
        "residual_px": np.hypot(*fit.residual.T),
        "held_out_px": np.hypot(*fit.held_out.T),
        "score": matches.score,
        "confidence": matches.confidence,
        "sigma_px": np.where(np.isfinite(matches.sigma_px), matches.sigma_px, np.nan),
        "template_px": matches.template_px.round(),
    }
    geometries = model.mapping.image, model.reference, model.mapping.relief
    if raw := [geometry for geometry in geometries if isinstance(geometry, RawGeometry)]:
        measures["height_m"] = heights_at(model.mapping, raw[0].terrain, matches.source)
    columns |= {name: values.round(4) for name, values in measures.items()}
    return pd.DataFrame(columns | {"status": matches.status_names})
