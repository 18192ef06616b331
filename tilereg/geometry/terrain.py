"""The height of the ground, and where a pixel's ray meets it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array, Points
from tilereg.geometry.sensors import Sensor
from tilereg.geometry.stored import Stored

LOWEST_M = -1000.0  # Below the Dead Sea's shore, over the geoid or the ellipsoid.
HIGHEST_M = 9500.0  # Above Everest.
# Heights at which to look for the DEM under a ray, the likeliest first.
_START_HEIGHTS_M = (0, 250, -250, *range(500, 9001, 250))
_TOLERANCE_M = 1e-3
_MAX_STEPS = 80  # Enough even if only every other step halves the bracket.


class Terrain(Protocol):
    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the heights, in sentences for the report."""

    def heights(self, lon_lat: Points) -> Array:
        """Return (n,) ellipsoidal metres; NaN where the terrain is not known."""

    def heights_between(self, nodes: Array, step: int, shape: tuple[int, int]) -> Array:
        """Return float32 `heights` for a whole tile, given the (2, rows, columns) position of every `step`th pixel."""

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class ConstantHeight(Stored):
    """Ground at one ellipsoidal height."""

    name = "constant_height"
    height_m: float

    def __post_init__(self) -> None:
        # 0 and 0.0 must be stored, and so hashed, alike.
        object.__setattr__(self, "height_m", float(self.height_m))

    @property
    def notes(self) -> tuple[str, ...]:
        return (f"Without a DEM, all ground is taken to lie {self.height_m:g} m above the ellipsoid.",)

    def heights(self, lon_lat: Points) -> Array:
        return np.where(np.isfinite(lon_lat).all(axis=1), self.height_m, np.nan)

    def heights_between(self, nodes: Array, step: int, shape: tuple[int, int]) -> Array:
        return np.full(shape, self.height_m, np.float32)


def intersect(sensor: Sensor, terrain: Terrain, pixels: Points) -> Points:
    """Return the longitude and latitude that pixels show; NaN where a ray misses the terrain.

    Where a ray meets the ground more than once, as in layover, any one of those points is returned.
    """
    if isinstance(terrain, ConstantHeight):
        return sensor.to_ground(pixels, terrain.height_m)
    start_m = np.full(len(pixels), np.nan)
    finite = np.isfinite(pixels).all(axis=1)
    unstarted = np.flatnonzero(finite)
    for trial_m in _START_HEIGHTS_M:
        if not unstarted.size:
            break
        over_terrain = np.isfinite(terrain.heights(sensor.to_ground(pixels[unstarted], trial_m)))
        start_m[unstarted[over_terrain]] = trial_m
        unstarted = unstarted[~over_terrain]
    height_m = _ray_heights(sensor, terrain, pixels, start_m)

    # A ray that only cuts a corner of the DEM can slip between the trial heights.
    solved = np.isfinite(height_m)
    missed = finite & ~solved
    if solved.any() and missed.any():
        nearest = KDTree(pixels[solved]).query(pixels[missed])[1]
        height_m[missed] = _ray_heights(sensor, terrain, pixels[missed], height_m[solved][nearest])
    return sensor.to_ground(pixels, height_m)


def _ray_heights(sensor: Sensor, terrain: Terrain, pixels: Points, start_m: Array) -> Array:
    """Find the height at which each ray is on the ground, by secant steps inside a shrinking bracket.

    Plain iteration of height <- terrain diverges once the slope is steeper than the ray.
    """
    solution_m = np.full(len(pixels), np.nan)
    rays = np.flatnonzero(np.isfinite(start_m))
    trial_m = start_m[rays]
    low_m, high_m = np.full(len(rays), LOWEST_M), np.full(len(rays), HIGHEST_M)
    last_m, last_depth_m = np.full((2, len(rays)), np.nan)
    for _ in range(_MAX_STEPS):
        if not rays.size:
            break
        depth_m = terrain.heights(sensor.to_ground(pixels[rays], trial_m)) - trial_m
        known = np.isfinite(depth_m)
        # Past the DEM's edge, the answer lies back towards the last trial that was over it.
        too_low = np.where(known, depth_m > 0, trial_m < last_m)
        low_m, high_m = np.where(too_low, trial_m, low_m), np.where(too_low, high_m, trial_m)
        done = np.abs(depth_m) < _TOLERANCE_M
        solution_m[rays[done]] = trial_m[done]

        with np.errstate(all="ignore"):
            gain = np.where(np.isnan(last_m), 1, (trial_m - last_m) / (last_depth_m - depth_m))
            secant_m = trial_m + gain * depth_m
        stalled = np.abs(depth_m) > np.abs(last_depth_m) / 2
        useful = (low_m < secant_m) & (secant_m < high_m) & ~stalled
        last_m, last_depth_m = np.where(known, trial_m, last_m), np.where(known, depth_m, last_depth_m)
        trial_m = np.where(useful, secant_m, (low_m + high_m) / 2)

        unsolved = ~done & np.isfinite(last_m) & (high_m - low_m > _TOLERANCE_M / 1000)
        rays, trial_m, low_m, high_m, last_m, last_depth_m = (
            values[unsolved] for values in (rays, trial_m, low_m, high_m, last_m, last_depth_m)
        )
    return solution_m
