"""Estimates how far height displaces a map-projected image, from its tie points.

A scene can be bent for many reasons, and over a few hills any bend looks somewhat like the terrain. So each
point is compared with the plane through its neighbours: detail that the shifts share with the heights can be
nothing but relief. On a coarse level there is little detail, and the shifts of the whole scene give a start.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array, Points
from tilereg.geometry.base import WGS84, Link, reproject
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.leaning import LeaningImage
from tilereg.geometry.stored import as_tuples
from tilereg.geometry.terrain import Terrain
from tilereg.matching.matches import Matches, Status
from tilereg.models.corrections.base import Offsets
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.fitting.selection import separate_templates
from tilereg.models.mapping import Mapping

_NEIGHBOURS = 40
_LEAST_POINTS = 10
_SIGNIFICANT = 5.0  # In standard errors.
_WORTH_TRYING = 2.0  # The same on a coarse level, whose lean the next one tests.
_LEAST_LEAN = 0.03  # In metres for each metre of height: a view of under 2° from the vertical.
_LEAST_SWATH_M = 30_000  # Across less than this, a satellite's view is as good as parallel.
_OTHER_SLOPE = 0.005  # What rotation and scale a map-projected scene may be off by, relief aside.
_OTHER_BEND_PX = 1.5  # And what else it may be bent by.
_CLEARLY_BETTER = 0.8
_ROBUST_ROUNDS = 6
_OUTLYING = 2.0  # In median residuals: here a point has half its weight.
_LEAST_RESIDUAL_PX = 0.02
_SAMPLES = np.array([-2, -1, 0, 1, 2]) / 3  # Where a template's height is taken, in template sizes.


@dataclass(frozen=True)
class LeanStep:
    """A level's matches, and their offsets from the geometry of a mapping."""

    matches: Matches
    offsets: Offsets
    mapping: Mapping
    """Its correction is yet to be fitted."""
    change_px: float = 0
    """By how much the last change of lean would move the pixels within a template, as an RMS."""


class TemplateHeights(NamedTuple):
    """For each template. The mean and the standard deviation are weighted as its pixels are."""

    centre_m: Array
    mean_m: Array
    spread_m: Array


class _Estimate(NamedTuple):
    change: Array
    """(terms, 2): of the lean, in pixels of the correction's space for each metre."""
    error: Array
    """(terms,): the radial standard errors."""


def improve_lean(step: LeanStep, terrain: Terrain, spacing_px: float, last: bool) -> LeanStep:
    """Return the step as it would be with a better lean, which is none at all without a clear sign of one."""
    matches, offsets, start = step.matches, step.offsets, step.mapping
    heights_m = heights_at(start, terrain, matches.source)
    usable = matches.kept & np.isfinite(heights_m)
    if usable.sum() < _LEAST_POINTS:
        return step
    kept, flat = matches[usable], replace(start, relief=None)
    relief = start.relief or _leaning(flat, terrain, heights_m[usable], np.zeros(2))
    sensor = relief.sensor
    assert isinstance(sensor, LeaningImage)
    to_image_px = _to_image_px(start)
    current = np.array(sensor.lean) @ np.linalg.inv(to_image_px)

    terms = sensor.terms(flat.from_frame(flat.in_frame(kept.source)))
    _, template_m, within_m = template_heights(start, terrain, kept)
    pixel_m = pixel_size_m(start.grid)
    varies = np.ptp(kept.source, axis=0).max() * pixel_m >= _LEAST_SWATH_M
    regressors = (terms * (template_m - sensor.base_m)[:, None])[:, : 3 if varies else 1]
    estimate = _estimate(kept, regressors, offsets.shift[usable], current, spacing_px)
    lean = np.zeros((3, 2))
    lean[: len(estimate.change)] = current[: len(estimate.change)] + estimate.change
    least = max((_SIGNIFICANT if last else _WORTH_TRYING) * estimate.error[0], _LEAST_LEAN / pixel_m)
    lean *= np.hypot(*lean[0]) >= least
    if not (lean.any() or start.relief):
        return step

    better = replace(relief, sensor=replace(sensor, lean=as_tuples(lean @ to_image_px)))
    mapping = replace(start, relief=better if lean.any() else None)
    change = terms @ (lean - current)
    found = offsets.at + offsets.shift
    # A template found the mean of its ground, and its centre may lie higher or lower.
    found[usable] += change * (heights_m[usable] - template_m)[:, None]
    at = mapping.in_frame(matches.source)
    return LeanStep(
        matches.rejecting(matches.kept & np.isnan(at[:, 0]), Status.NO_DATA),
        Offsets(at, found - at, offsets.weight),
        mapping,
        float(np.sqrt(np.mean(np.sum(change**2, axis=1) * within_m**2))),
    )


def reference_leans(fit: Fit, terrain: Terrain) -> bool:
    """Whether the heights under the moving image explain the shifts clearly better than those under the grid.

    Then it is the moving image that shows the ground where the DEM has it.
    """
    kept = fit.matches[fit.matches.kept]
    shifts, misfits = fit.before[fit.matches.kept], []
    for places in kept.source, Link(fit.mapping.image, fit.mapping.grid)(fit.image_px[fit.matches.kept]):
        heights_m = heights_at(fit.mapping, terrain, places)
        if (known := np.isfinite(heights_m)).sum() < _LEAST_POINTS:
            return False
        detail = _local_detail(kept.source[known], np.c_[heights_m, shifts][known])
        explained = detail[:, :1] @ _regress(detail[:, :1], detail[:, 1:], 1).change
        misfits.append(np.median(np.hypot(*(detail[:, 1:] - explained).T)))
    return bool(misfits[1] < _CLEARLY_BETTER * misfits[0])


def with_lean(mapping: Mapping, terrain: Terrain, heights_m: Array, lean_px: Array) -> Mapping:
    """The mapping with a lean of (columns, rows) of the grid a metre, about the median of some heights."""
    return replace(mapping, relief=_leaning(mapping, terrain, heights_m, lean_px))


def template_heights(mapping: Mapping, terrain: Terrain, matches: Matches) -> TemplateHeights:
    """A template whose centre has no height gets NaN."""
    steps = np.stack(np.meshgrid(_SAMPLES, _SAMPLES), axis=-1).reshape(-1, 2)
    points = matches.source[:, None] + steps * matches.template_px[:, None, None]
    heights_m = heights_at(mapping, terrain, points.reshape(-1, 2)).reshape(len(matches), -1)
    centre_m = heights_m[:, len(steps) // 2]
    heights_m = np.where(np.isnan(heights_m), centre_m[:, None], heights_m)
    weights = np.prod(np.cos(np.pi / 2 * steps) ** 2, axis=1)
    mean_m = np.average(heights_m, axis=1, weights=weights)
    spread_m = np.sqrt(np.average((heights_m - mean_m[:, None]) ** 2, axis=1, weights=weights))
    return TemplateHeights(centre_m, mean_m, spread_m)


def heights_at(mapping: Mapping, terrain: Terrain, grid_px: Points) -> Array:
    return terrain.heights(reproject(mapping.grid.to_ground(grid_px), mapping.grid.crs, WGS84))


def _to_image_px(mapping: Mapping) -> Array:
    """The (2, 2) matrix that takes a row vector in the correction's space to the image's pixels."""
    return np.reshape(mapping.frame[:6], (2, 3))[:, :2].T


def _leaning(mapping: Mapping, terrain: Terrain, heights_m: Array, lean_px: Array) -> RawGeometry:
    low_m, base_m, high_m = np.nanpercentile(heights_m, [0, 50, 100]).round(1).tolist()
    lean = np.vstack([lean_px @ _to_image_px(mapping), np.zeros((2, 2))])
    sensor, extent = LeaningImage(mapping.image, base_m, as_tuples(lean)), mapping.image.extent
    return RawGeometry(extent.width, extent.height, sensor, terrain, (low_m, high_m))


def _estimate(
    kept: Matches, regressors: Array, shifts: Points, current: Array, spacing_px: float
) -> _Estimate:
    """The first regressor is the height. Any others let the lean vary across the swath, if it clearly does."""
    independent = max(separate_templates(kept.source, spacing_px, float(np.median(kept.template_px))), 1)
    detail = _local_detail(kept.source, np.c_[regressors, shifts])
    if regressors.shape[1] > 1:
        varying = _regress(detail[:, :-2], detail[:, -2:], independent)
        if (np.hypot(*(current + varying.change).T) >= _SIGNIFICANT * varying.error)[1:].any():
            return varying
    local = _regress(detail[:, :1], detail[:, -2:], independent)

    heights_m = regressors[:, 0]
    whole = _regress(np.c_[heights_m, np.ones(len(kept))], shifts, independent)
    other_px = np.hypot(_OTHER_SLOPE * np.linalg.norm(kept.source.std(axis=0)), _OTHER_BEND_PX)
    error = np.hypot(whole.error[:1], other_px / max(heights_m.std(), 1e-9))
    return local if local.error[0] <= error[0] else _Estimate(whole.change[:1], error)


def _local_detail(points: Points, values: Array) -> Array:
    """Subtract from each row of values the plane through those of its neighbours."""
    _, nearest = KDTree(points).query(points, min(_NEIGHBOURS, len(points)))
    offsets = points[nearest] - points[:, None]
    design = np.concatenate([np.ones((*nearest.shape, 1)), offsets / np.abs(offsets).max()], axis=2)
    normal = design.transpose(0, 2, 1) @ design + np.diag([0, 1e-9, 1e-9])
    weights = (np.linalg.inv(normal)[:, :1] @ design.transpose(0, 2, 1))[:, 0]
    return values - np.einsum("nk,nkc->nc", weights, values[nearest])


def _regress(design: Array, shifts: Points, independent: float) -> _Estimate:
    """A robust linear fit to points that are worth so many `independent` ones."""
    weights = np.ones(len(design))
    for _ in range(_ROBUST_ROUNDS):
        inverse = np.linalg.inv((design.T * weights) @ design + 1e-6 * np.eye(design.shape[1]))
        coefficients = inverse @ (design.T * weights) @ shifts
        residual = np.maximum(np.hypot(*(shifts - design @ coefficients).T), _LEAST_RESIDUAL_PX)
        scores = design * (weights * residual)[:, None]
        weights = 1 / (1 + (residual / (_OUTLYING * np.median(residual))) ** 2)
    # The sandwich estimate, since a few points on a steep hill can decide the result. Level ground says nothing.
    variance = np.diag(inverse @ scores.T @ scores @ inverse + _LEAST_RESIDUAL_PX**2 * inverse)
    return _Estimate(coefficients, np.sqrt(variance * len(design) / independent))
