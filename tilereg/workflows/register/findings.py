"""What a run found, as `report.json` and `tiepoints.csv` hold it."""

import json
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import rasterio

from tilereg.arrays import Points
from tilereg.geometry.base import WGS84, Link, reproject
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.raster.scene import Scene
from tilereg.matching.matches import Matches, Status
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.mapping import Model
from tilereg.urls import redacted
from tilereg.version import __version__
from tilereg.workflows.pair.coarse_to_fine import Pass
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.start import Start

FORMAT, FORMAT_VERSION = "tilereg-report", 1
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "rasterio", "rioxarray", "scipy", "xarray")


def accepted(
    job: Job,
    start: Start,
    passes: Sequence[Pass],
    fit: Fit,
    coverage: float,
    rpc: RpcFit | None,
    warnings: list[str],
    seconds: dict[str, float],
) -> dict[str, Any]:
    kept = fit.matches.kept
    size_m = pixel_size_m(fit.mapping.grid)
    found = {
        "warnings": warnings,
        "start": {"by": start.by}
        | ({"significance": round(start.significance, 1)} if start.significance else {}),
        "pixel_size_m": float(f"{size_m:.4g}") if np.isfinite(size_m) else None,
        "model": fit.mapping.correction.name,
        "tiepoints": _counts(fit.matches),
        "coverage": round(coverage, 4),
        "median_shift_px": np.median(fit.before[kept], axis=0).round(3).tolist(),
        "error_px": {
            "before": _statistics(fit.before[kept]),
            "held_out": _statistics(fit.held_out[kept]),
            "residual": _statistics(fit.residual[kept]),
        },
        "held_out_px_by_model": {name: round(score, 4) for name, score in fit.scores.items()},
    }
    if rpc:
        found["rpc"] = {"rms_px": round(rpc.rms_px, 4), "worst_px": round(rpc.worst_px, 4)}
    return _report(job, {"status": "registered", **found}, passes, seconds)


def refused(job: Job, passes: Sequence[Pass], reason: str, seconds: dict[str, float]) -> dict[str, Any]:
    counts = {"tiepoints": _counts(passes[-1].matches if passes else Matches.none())}
    return _report(job, {"status": "refused", "reason": reason, **counts}, passes, seconds)


def report_text(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=1, allow_nan=False) + "\n"


def _report(
    job: Job, found: dict[str, Any], passes: Sequence[Pass], seconds: dict[str, float]
) -> dict[str, Any]:
    versions = {
        "tilereg": __version__,
        "python": platform.python_version(),
        "gdal": rasterio.__gdal_version__,
    }
    report = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **found,
        "notes": list(dict.fromkeys(job.reference.notes + job.moving.notes)),
        "levels": [_level(done) for done in passes],
        "reference": _scene(job.reference),
        "moving": _scene(job.moving),
        "settings": json.loads(job.settings.model_dump_json()),
        "job": job.key,
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "seconds": timings(seconds),
    }
    return dict(redacted(report))


def timings(seconds: dict[str, float]) -> dict[str, float]:
    return {stage: round(value, 3) for stage, value in seconds.items()}


def _scene(scene: Scene) -> dict[str, Any]:
    extent, content = scene.geometry.extent, scene.content
    size = {"width": extent.width, "height": extent.height, "bands": len(content.bands)}
    return {
        "name": scene.name,
        "location": scene.file.location if scene.file else None,
        **size,
        "dtype": content.dtype.name,
    }


def _level(done: Pass) -> dict[str, Any]:
    return {
        "pixel_size": done.level.pixel_size,
        "search_radius_px": done.level.radius_px * done.level.pixel_size,
        "candidates": len(done.matches),
        "kept": int(done.matches.kept.sum()),
        "model": done.fit.mapping.correction.name if done.fit else None,
    }


def _counts(matches: Matches) -> dict[str, Any]:
    counts = np.bincount(matches.status, minlength=len(Status)).tolist()
    rejected = {status.name.lower(): counts[status] for status in Status if status != Status.KEPT}
    return {"candidates": len(matches), "kept": counts[Status.KEPT], "rejected": rejected}


def _statistics(offsets: Points) -> dict[str, float]:
    lengths = np.hypot(*offsets[np.isfinite(offsets[:, 0])].T)
    median, p90 = np.percentile(lengths, [50, 90])
    values = {"median": median, "p90": p90, "rmse": np.sqrt(np.mean(lengths**2))}
    return {**{name: round(float(value), 4) for name, value in values.items()}, "points": len(lengths)}


def tiepoint_table(fit: Fit, model: Model) -> pd.DataFrame:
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
    if raw := next(
        (one for one in (model.mapping.image, model.reference) if isinstance(one, RawGeometry)), None
    ):
        measures["height_m"] = raw.terrain.heights(reproject(grid.to_ground(matches.source), grid.crs, WGS84))
    status = np.array([status.name.lower() for status in Status], object)[matches.status]
    return pd.DataFrame(
        {**columns, **{name: values.round(4) for name, values in measures.items()}, "status": status}
    )
