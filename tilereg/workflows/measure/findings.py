"""Turns a matched pair's shifts into a measurement's figures: bias, CE90, and what to know about them."""

import math

import numpy as np

from tilereg.arrays import Points
from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.ellipsoid import to_earth_fixed
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.io.results.reports import Distances, Misalignment, ResultReport
from tilereg.report.views import Shifts
from tilereg.workflows.export.shift_field import MOST_LOSS_PX, ShiftField, shifts_at
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.ground import probe_spacing_px
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.pipeline import MatchedPair


def measured_shifts(matched: MatchedPair) -> Shifts:
    """The model's shifts at even steps over the ground that tie points support. Elsewhere they are a guess."""
    matches, mapping = matched.fit.matches, matched.fit.mapping
    ground = matched.overlap.common_ground(mapping)
    at = ground[verdict.supported(matches, ground, matched.finest)]
    if not len(at):  # A strip of ground can pass between the steps.
        at = matches.source[matches.kept]
    shift_px = shifts_at(mapping, at)
    known = np.isfinite(shift_px).all(axis=1)
    return Shifts(at[known], shift_px[known], probe_spacing_px(matched.overlap.pyramid.region))


def misalignment(shifts: Shifts, grid: Grid, limit_px: float | None) -> Misalignment:
    bias_px = shifts.shift_px.mean(axis=0)
    distance_px = Distances.of(np.hypot(*shifts.shift_px.T))
    found = Misalignment(
        distance_px=distance_px,
        bias_px=bias_px.round(4).tolist(),
        less_bias_px=Distances.of(np.hypot(*(shifts.shift_px - bias_px).T)),
        limit_px=limit_px,
        over_limit=None if limit_px is None else distance_px.p90 > limit_px,
    )
    return _with_metres(found, shifts, grid)


def _with_metres(found: Misalignment, shifts: Shifts, grid: Grid) -> Misalignment:
    """Each shift is measured on the ellipsoid, since a pixel's size on the ground varies over most maps."""
    if math.isnan(pixel_size_m(grid.part(shifts.bounds))):
        return found
    start, end = grid.to_ground(shifts.at), grid.to_ground(shifts.at + shifts.shift_px)

    def metres_to(ground: Points) -> Points:
        first, second = (to_earth_fixed(reproject(one, grid.crs, WGS84), 0.0) for one in (start, ground))
        return np.linalg.norm(second - first, axis=0)

    along_axes = np.column_stack([metres_to(start + (end - start) * axis) for axis in np.eye(2)])
    bias_m = np.nanmean(np.copysign(along_axes, end - start), axis=0)
    distance_m = Distances.of(metres_to(end))
    return found.model_copy(
        update={"bias_m": bias_m.round(4).tolist(), "ce90_m": distance_m.p90, "rmse_m": distance_m.rmse}
    )


def measurement_report(
    report: ResultReport, job: Job, found: Misalignment, field: ShiftField
) -> ResultReport:
    """`report` is the pair's, as a registration would have it."""
    notes, warnings = list(report.notes), list(report.warnings)
    if field.loss_px > MOST_LOSS_PX:
        notes.append(
            f"shifts.tif has cells of {field.cell_px} px, between which it misses the model by up to "
            f"{field.loss_px:.2f} px. The figures here come from the model itself."
        )
    if job.reference.fingerprint == job.moving.fingerprint and {*job.bands("reference")} & {
        *job.bands("moving")
    }:
        warnings.append(
            "both sides hold the same band of one image, which hides any misalignment; choose two bands with "
            "reference_band and moving_band"
        )
    error_px = report.error_px.after.median
    if found.limit_px is not None and abs(found.distance_px.p90 - found.limit_px) < error_px:
        warnings.append(
            f"the CE90 lies nearer to the limit than the measurement's own error of {error_px:.2f} px, so the "
            "truth may lie on the other side"
        )
    return report.model_copy(
        update={"status": "measured", "misalignment": found, "notes": notes, "warnings": warnings}
    )
