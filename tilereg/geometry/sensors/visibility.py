"""Where a side-looking radar shows no single piece of ground: layover and shadow.

Follow the ground away from the radar, with distance g, height h and incidence θ. Slant range grows
with ∫ tan θ dg − h, and the look angle with ∫ cot θ dg + h. A point is in layover if a nearer point has
a longer range or a farther point a shorter one, and in shadow if a nearer point has a larger look angle.
"""

from typing import NamedTuple

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.ellipsoid import to_earth_fixed
from tilereg.geometry.sensors import Sensor

_PROBE_COUNT = 40  # Ample for fitting a plane to the incidence angles.
_PROBE_RISE_M = 50.0  # Far above the sensor models' tolerance, and small enough to be linear.


class _View(NamedTuple):
    away: Array
    """A (row, column) step on the lattice, away from the radar."""
    step_m: float
    incidence: Array
    """(rows, columns) radians."""


def layover_and_shadow(sensor: Sensor, lon_lat: Array, heights_m: Array, pixels: Array) -> Array:
    """Return a (rows, columns) mask of the lattice points that are in layover or in shadow.

    `lon_lat` (rows, columns, 2) is regular on the ground, in any orientation. `heights_m` are its
    heights, and `pixels` its positions from `sensor.to_pixel`. Relief outside the lattice is not seen.
    The mask is false where the height is NaN, and everywhere for a sensor that is not a radar.
    """
    view = _view(sensor, lon_lat, heights_m, pixels) if sensor.side_looking_radar else None
    if view is None:
        return np.zeros(heights_m.shape, bool)
    # Turn the lattice so that range grows along its rows.
    transposed = abs(view.away[0]) > abs(view.away[1])
    across, along = view.away[::-1] if transposed else view.away
    axes = (1, 0) if transposed else (0, 1)
    outwards = np.s_[:, :: 1 if along > 0 else -1]
    turned_m, incidence = heights_m.transpose(axes)[outwards], view.incidence.transpose(axes)[outwards]
    hidden = _scan(turned_m, incidence, across / abs(along), view.step_m / abs(along))
    return hidden[outwards].transpose(axes) & np.isfinite(heights_m)


def _view(sensor: Sensor, lon_lat: Array, heights_m: Array, pixels: Array) -> _View | None:
    """Measure the radar's direction at a few points. None if it sees too little of the lattice."""
    seen = np.flatnonzero(np.isfinite(pixels[..., 0] + heights_m))
    if not seen.size:
        return None
    # Multiples of the golden ratio spread over the lattice whatever its width.
    probes = seen[(np.arange(_PROBE_COUNT) * 0.6180339887 % 1 * seen.size).astype(int)]
    where = np.unravel_index(probes, heights_m.shape)
    ground = to_earth_fixed(lon_lat[where], 0.0)
    # Ground that is higher by r and shows in the same pixel lies r cot θ farther from the radar.
    moved = to_earth_fixed(sensor.to_ground(pixels[where], heights_m[where] + _PROBE_RISE_M), 0.0) - ground
    good = np.isfinite(moved[0])
    design = np.column_stack([*where, np.ones(len(probes))])[good]
    if len(design) < 3 or np.linalg.matrix_rank(design) < 3:
        return None
    ground, moved = ground[:, good], moved[:, good]
    angles = np.arctan2(_PROBE_RISE_M, np.linalg.norm(moved, axis=0))
    plane = np.linalg.lstsq(design, np.column_stack([ground.T, angles]))[0]
    to_metres = plane[:2, :3].T
    away = np.linalg.lstsq(to_metres, moved.mean(axis=1))[0]
    rows, columns = np.ogrid[: heights_m.shape[0], : heights_m.shape[1]]
    incidence = plane[0, 3] * rows + plane[1, 3] * columns + plane[2, 3]
    # The plane is extrapolated where the lattice is much larger than the scene.
    return _View(away, float(np.linalg.norm(to_metres @ away)), np.clip(incidence, 0.05, 1.5))


def _scan(heights_m: Array, incidence: Array, drift: float, step_m: float) -> Array:
    """Test profiles that move `drift` rows and `step_m` metres away from the radar with each column."""
    row_count, column_count = heights_m.shape
    columns = np.arange(column_count)
    offsets = drift * columns - max(drift * (column_count - 1), 0)
    rows = np.arange(row_count + int(np.ceil(-offsets.min())) + 1)[:, None] + offsets
    inside = (rows >= -0.5) & (rows <= row_count - 0.5)
    above = np.clip(rows, 0, row_count - 2).astype(int)
    upper_m, lower_m = heights_m[above, columns], heights_m[above + 1, columns]
    profiles_m = np.where(inside, upper_m + (lower_m - upper_m) * (rows - above), np.nan)

    tangent = np.tan(incidence)[above, columns]
    slant = np.cumsum(step_m * tangent, axis=1) - profiles_m
    look = np.cumsum(step_m / tangent, axis=1) + profiles_m
    hidden = slant < np.fmax.accumulate(slant, axis=1)
    hidden |= slant > np.fmin.accumulate(slant[:, ::-1], axis=1)[:, ::-1]
    hidden |= look < np.fmax.accumulate(look, axis=1)
    return hidden[np.rint(np.arange(row_count)[:, None] - offsets).astype(int), columns]
