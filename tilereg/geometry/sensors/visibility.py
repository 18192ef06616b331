"""Where a side-looking radar shows no single piece of ground, which is layover and shadow, and its local incidence.

Follow the ground away from the radar, with distance g, height h and incidence θ. Slant range grows
with ∫ tan θ dg − h, and the look angle with ∫ cot θ dg + h. A point is in layover if a nearer point has
a longer range or a farther point a shorter one, and in shadow if a nearer point has a larger look angle.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.ellipsoid import to_earth_fixed
from tilereg.geometry.sensors import Sensor

LAYOVER = 1
SHADOW = 2

_PROBE_COUNT = 40  # Ample for fitting a plane to the incidence angles.
_PROBE_RISE_M = 50.0  # Far above the sensor models' tolerance, and small enough to be linear.


def layover_and_shadow(sensor: Sensor, lon_lat: Array, heights_m: Array, pixels: Array) -> Array:
    """Return a (rows, columns) mask of the lattice points that are in layover or in shadow.

    `lon_lat` and `heights_m` are as `RadarView.of` takes them, and `pixels` are their positions in the image.
    The mask is false where the height is NaN, and everywhere for a sensor that is not a radar.
    """
    seen = np.isfinite(pixels[..., 0] + heights_m)
    view = RadarView.of(sensor, lon_lat, heights_m, seen) if sensor.side_looking_radar else None
    return view.classes() > 0 if view else np.zeros(heights_m.shape, bool)


@dataclass(frozen=True)
class RadarView:
    """How a radar sees a lattice of ground points. Relief outside the lattice is not seen."""

    heights_m: Array
    incidence: Array
    """(rows, columns) radians, from the ellipsoid's normal."""
    to_metres: Array
    """(3, 2): the Earth-fixed vectors of a step down a column of the lattice, and of one along a row."""
    away: Array
    """A (row, column) step on the lattice, of one metre away from the radar."""

    @classmethod
    def of(cls, sensor: Sensor, lon_lat: Array, heights_m: Array, seen: Array) -> Self | None:
        """Measure the radar's direction at a few of the points that are `seen`. None if it sees too few.

        `lon_lat` (rows, columns, 2) is regular on the ground, in any orientation, and `heights_m` are its heights.
        """
        candidates = np.flatnonzero(seen)
        if not candidates.size:
            return None
        # Multiples of the golden ratio spread over the lattice whatever its width.
        probes = candidates[(np.arange(_PROBE_COUNT) * 0.6180339887 % 1 * candidates.size).astype(int)]
        where = np.unravel_index(probes, heights_m.shape)
        ground, probes_m = to_earth_fixed(lon_lat[where], 0.0), heights_m[where].astype(float)
        # Ground that is higher by r and shows in the same pixel lies r cot θ farther from the radar.
        raised = sensor.to_ground(sensor.to_pixel(lon_lat[where], probes_m), probes_m + _PROBE_RISE_M)
        moved = to_earth_fixed(raised, 0.0) - ground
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
        # The plane is extrapolated where the lattice is much larger than the scene.
        incidence = np.clip(plane[0, 3] * rows + plane[1, 3] * columns + plane[2, 3], 0.05, 1.5)
        return cls(heights_m, incidence, to_metres, away / np.linalg.norm(to_metres @ away))

    @property
    def cell_m(self) -> float:
        """The shorter side of the lattice's cells."""
        return float(np.linalg.norm(self.to_metres, axis=0).min())

    @property
    def reach_per_height(self) -> float:
        """The most metres of ground that one metre of relief can lay over, or shade."""
        return float(max(np.tan(self.incidence.max()), 1 / np.tan(self.incidence.min())))

    def classes(self) -> Array:
        """Return (rows, columns) uint8, with the bits `LAYOVER` and `SHADOW`. It is 0 where the height is NaN."""
        # Turn the lattice so that range grows along its rows.
        transposed = abs(self.away[0]) > abs(self.away[1])
        across, along = self.away[::-1] if transposed else self.away
        axes = (1, 0) if transposed else (0, 1)
        outwards = np.s_[:, :: 1 if along > 0 else -1]
        turned_m, incidence = (
            values.transpose(axes)[outwards] for values in (self.heights_m, self.incidence)
        )
        found = _scan(turned_m, incidence, across / abs(along), 1 / abs(along))
        return found[outwards].transpose(axes) * np.isfinite(self.heights_m)

    def local_incidence(self) -> Array:
        """Return (rows, columns) radians between the ground's normal and the direction to the radar."""
        rises_m = np.array(np.gradient(self.heights_m))
        slope_away = np.tensordot(self.away, rises_m, 1)
        # The lattice's axes need be neither square nor of one length.
        inverse_metric = np.linalg.inv(self.to_metres.T @ self.to_metres)
        squared_slope = (rises_m * np.tensordot(inverse_metric, rises_m, 1)).sum(axis=0)
        cosine = (np.cos(self.incidence) + np.sin(self.incidence) * slope_away) / np.sqrt(1 + squared_slope)
        return np.arccos(np.clip(cosine, -1, 1))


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
    laid_over = slant < np.fmax.accumulate(slant, axis=1)
    laid_over |= slant > np.fmin.accumulate(slant[:, ::-1], axis=1)[:, ::-1]
    shaded = look < np.fmax.accumulate(look, axis=1)
    classes = laid_over * np.uint8(LAYOVER) | shaded * np.uint8(SHADOW)
    return classes[np.rint(np.arange(row_count)[:, None] - offsets).astype(int), columns]
