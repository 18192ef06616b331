"""Fit an RPC to another model, through a grid of virtual control points that needs no terrain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.ellipsoid import wrap_degrees
from tilereg.geometry.sensors import Sensor
from tilereg.geometry.sensors.rpc import TERM_COUNT, Rpc, cubic_terms

Projection: TypeAlias = Callable[[Points, Array], Points]
"""From longitude and latitude, and ellipsoidal heights, to pixels."""

_CONTROL_GRID = 25, 25, 7  # Columns, rows and heights.
_FEWEST_POINTS = 400  # Ten for each coefficient of a ratio.
# Penalties on the denominator's coefficients, the strongest first. The first leaves a plain cubic.
_PENALTIES = 1e3, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7
# A denominator is 1 at the centre, and must stay above this out to 1.5 times the domain.
_LOWEST_DENOMINATOR = 0.4
_CLOSE_ENOUGH_PX = 1e-4
_SHIFT_TOLERANCE_PX = 1e-7


@dataclass(frozen=True)
class RpcFit:
    """An RPC, and its distance from the model at points that took no part in the fit."""

    rpc: Rpc
    rms_px: float
    worst_px: float
    bounds: tuple[float, float, float, float] | None = None
    """The area of a map that it was fitted to, as left, bottom, right and top. None for a whole image."""


def fit_rpc(
    sensor: Sensor,
    width: int,
    height: int,
    height_range_m: tuple[float, float],
    project: Projection | None = None,
) -> RpcFit:
    """Fit an RPC to `sensor` over an image's extent and a range of heights.

    With `project`, fit that instead: `sensor` then only says roughly which ground the image covers.
    """

    def locate(shares: Points, heights_m: Array) -> Points:
        return sensor.to_ground(shares * (width, height), heights_m)

    fit = fit_rpc_over(locate, height_range_m, project or sensor.to_pixel)
    return replace(fit, rpc=replace(fit.rpc, side_looking_radar=sensor.side_looking_radar))


def fit_rpc_over(
    locate: Callable[[Points, Array], Points], height_range_m: tuple[float, float], project: Projection
) -> RpcFit:
    """Fit an RPC to `project` over an area and a range of heights, wherever it gives a pixel.

    `locate` defines the area: it turns points of the unit square, and their heights, into longitude and latitude.
    """
    if not height_range_m[0] < height_range_m[1]:
        raise InputError(f"An RPC needs a range of heights, from low to high, and not {height_range_m}.")

    def control_points(unit_cube: Array) -> tuple[Points, Array, Points]:
        heights_m = np.interp(unit_cube[:, 2], (0, 1), height_range_m)
        lon_lat = locate(unit_cube[:, :2], heights_m)
        pixels = project(lon_lat, heights_m)
        known = np.isfinite(pixels + lon_lat).all(axis=1)
        if known.sum() < _FEWEST_POINTS:
            raise InputError(
                "No RPC can be fitted: the sensor model puts too little of the image on the ground."
            )
        return lon_lat[known], heights_m[known], pixels[known]

    rpc = _fit(*control_points(_unit_lattice(_CONTROL_GRID)))
    lon_lat, heights_m, pixels = control_points(_check_points())
    errors_px = np.linalg.norm(rpc.to_pixel(lon_lat, heights_m) - pixels, axis=1)
    if np.isnan(errors_px).any():
        raise InputError("No RPC can be fitted: the image's geometry is too far from linear.")
    return RpcFit(rpc, float(np.sqrt(np.mean(errors_px**2))), float(errors_px.max()))


def refine_rpc(
    rpc: Rpc,
    correction: Callable[[Points], Points],
    width: int,
    height: int,
    height_range_m: tuple[float, float] | None = None,
) -> RpcFit:
    """Return one RPC that does what `rpc` followed by an image-space `correction` does.

    A shift only moves the offsets. Anything else is fitted, by default over the RPC's own heights.
    """
    pixels = _check_points()[:, :2] * (width, height)
    moves_px = correction(pixels) - pixels
    if np.ptp(moves_px, axis=0).max() < _SHIFT_TOLERANCE_PX:
        return RpcFit(rpc.shifted(*np.median(moves_px, axis=0)), 0.0, 0.0)

    def project(lon_lat: Points, heights_m: Array) -> Points:
        return correction(rpc.to_pixel(lon_lat, heights_m))

    known = np.isfinite(moves_px).all(axis=1)
    approximate = rpc.shifted(*moves_px[known].mean(axis=0)) if known.any() else rpc
    return fit_rpc(approximate, width, height, height_range_m or rpc.height_range_m, project)


def _unit_lattice(counts: tuple[int, ...]) -> Array:
    return np.indices(counts).reshape(len(counts), -1).T / (np.array(counts) - 1)


def _check_points() -> Array:
    """Return scattered points in the unit cube. Some lie on its faces, where a fit is worst."""
    unit_cube = np.random.default_rng(0).uniform(-0.02, 1.02, (4000, 3)).clip(0, 1)
    return unit_cube[((unit_cube > 0) & (unit_cube < 1)).any(axis=1)]


def _fit(lon_lat: Points, heights_m: Array, pixels: Points) -> Rpc:
    # Unwrapped, so that a scene across the antimeridian has a small range of longitudes.
    lon = lon_lat[0, 0] + wrap_degrees(lon_lat[:, 0] - lon_lat[0, 0])
    values = np.column_stack([pixels - 0.5, lon, lon_lat[:, 1], heights_m])
    scales = np.ptp(values, axis=0) / 2
    offsets = values.min(axis=0) + scales
    columns, rows, *ground = ((values - offsets) / scales).T
    terms = cubic_terms(np.array(ground)).T
    offsets[2] = wrap_degrees(offsets[2])
    polynomials = *_fit_ratio(terms, columns, scales[0]), *_fit_ratio(terms, rows, scales[1])
    fields: list[Any] = [*offsets.tolist(), *scales.tolist(), *polynomials]
    return Rpc(*fields)


def _fit_ratio(terms: Array, target: Array, scale_px: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Solve numerator − target · denominator = 0 by least squares.

    The two polynomials can share almost any factor, whose zeros become poles between the control
    points. So the denominator is penalised, and given more freedom only for a clear gain.
    """
    surroundings = cubic_terms(3 * _unit_lattice((11, 11, 11)).T - 1.5).T
    # One QR factorisation serves every penalty.
    system = np.linalg.qr(np.column_stack([terms, -target[:, None] * terms[:, 1:], target]), mode="r")
    penalised = np.eye(2 * TERM_COUNT)[TERM_COUNT:-1] * np.sqrt(len(target))
    best_px = np.inf
    for penalty in _PENALTIES:
        stacked = np.vstack([system, penalty * penalised])
        solution = np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0]
        numerator, denominator = solution[:TERM_COUNT], np.r_[1, solution[TERM_COUNT:]]
        if (surroundings @ denominator).min() < _LOWEST_DENOMINATOR:
            continue
        rms_px = scale_px * np.sqrt(np.mean((terms @ numerator / (terms @ denominator) - target) ** 2))
        if rms_px < 0.8 * best_px:
            best_px, best = rms_px, (tuple(numerator.tolist()), tuple(denominator.tolist()))
        if best_px < _CLOSE_ENOUGH_PX:
            break
    return best
