"""Reads each patch's own correlation surface as one observation of the displacement.

A single patch is too noisy to have a peak of its own. Its neighbourhood's peak says where to look, and the
patch's slope g and curvature H there give the Newton step H⁻¹g towards where it would put the peak.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.matching.patches import PatchScores

# The standard deviations of the neighbourhoods that are tried, in patches, each with the lead over chance
# that its peak needs. A small one must be very sure, or its patches would all follow one lucky peak.
_NEIGHBOURHOODS = ((1.0, 2.0), (2.0, 2.0), (3.2, 1.5))
_TRUNCATE = 2.5  # In those standard deviations.
# In those too. A peak that comes from further to one side is that of clear ground beside a cloud.
_FARTHEST_CENTROID = 0.8
_REACH = math.ceil(_TRUNCATE * _NEIGHBOURHOODS[-1][0])
REACH_PATCHES = _REACH + 4
"""How far around a patch the surfaces are read."""

_STEP_PX = 0.6  # For differences. A longer step flattens the peak, and a shorter one adds noise.
_LANCZOS_LOBES = 3
_SLOPE_NOISE = 0.025  # The standard deviation of a whole patch's slope, measured on real and simulated pairs.
_LEAST_FILL = 0.15  # A sliver of a patch is mostly the edge of a gap.
_CURVATURE_SIGMA = 1.5  # In patches: the neighbourhood with whose curvature a patch's own is averaged.
_OWN_SHARE = 0.4  # Of that average.
_LEAST_CURVATURE_SHARE = 0.2  # Of the neighbourhood's. It keeps the Newton step short.
_LEAST_CURVATURE = 0.002  # A tenth of what faint but real matches have.


@dataclass(frozen=True)
class PatchShifts:
    """One row a patch. The ground at `centre` in one image lies at `centre + displacement` in the other."""

    centre: Points
    displacement: Points
    precision: Array
    """(n, 2, 2): the inverse covariance, in 1/px², up to a factor. Along a straight edge it is small."""

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, 2)), np.empty((0, 2), np.float32), np.empty((0, 2, 2), np.float32))

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """Join tables, ordered by position so that the order of the parts does not matter."""
        tables = cls.none(), *parts
        joined = cls(*(np.concatenate([getattr(one, field.name) for one in tables]) for field in fields(cls)))
        return joined[np.lexsort(joined.centre.T)]


def measure_patches(scores: PatchScores, patch_px: int) -> PatchShifts:
    """Observe every patch whose neighbourhood has a peak. Positions count from the first patch's corner."""
    start = _neighbourhood_peaks(scores.surface, scores.fill)
    observed = np.isfinite(start[..., 0]) & (scores.fill >= _LEAST_FILL)
    start, fill = start[observed], scores.fill[observed]
    slope, own_curvature = _derivatives(scores.surface[observed], start)
    curvature = _steadied(own_curvature, observed, scores.fill)

    mean_curvature = np.trace(curvature, axis1=1, axis2=2) / 2
    precision = curvature * (mean_curvature / (_SLOPE_NOISE**2 * fill))[:, None, None]
    step = np.linalg.solve(curvature, slope[..., None])[..., 0]
    return PatchShifts(
        centre=(np.argwhere(observed)[:, ::-1] + 0.5) * patch_px,
        displacement=(start + step).astype(np.float32),
        precision=precision.astype(np.float32),
    )


def _neighbourhood_peaks(surfaces: Array, fill: Array) -> Array:
    """Return (rows, columns, 2): the offset of the smallest neighbourhood's clear peak; NaN without one."""
    rows, columns, side, _ = surfaces.shape
    flat = surfaces.reshape(rows, columns, side * side)
    variance = np.mean(flat**2, axis=2)
    # The surface is smooth over about 2 px, so it holds about (side / 2)² independent draws.
    chance = math.sqrt(2 * math.log(side**2 / 4))
    peaks = np.full((rows, columns, 2), np.nan)
    for sigma, lead in _NEIGHBOURHOODS:
        down, across = _gaussian_matrix(rows, sigma), _gaussian_matrix(columns, sigma)
        pooled = across @ (down @ flat.reshape(rows, -1)).reshape(flat.shape)
        noise = np.sqrt(down**2 @ variance @ across**2)
        highest = pooled.argmax(axis=2)
        row, column = np.divmod(highest, side)
        inside = (np.minimum(row, column) > 0) & (np.maximum(row, column) < side - 1)
        clear = inside & (pooled.max(axis=2) > (chance + lead) * noise) & np.isnan(peaks[..., 0])
        clear &= _off_centre(flat, fill, highest, clear, down, across) <= _FARTHEST_CENTROID * sigma
        peaks[clear] = _vertices(pooled[clear].reshape(-1, side, side), row[clear], column[clear]) - side // 2
        if np.isfinite(peaks).all():
            break
    return peaks


@kernel
def _off_centre(
    surfaces: Array, fill: Array, peaks: Array, wanted: Array, down: Array, across: Array
) -> Array:
    """How far the centroid of what adds up to each `wanted` peak lies from that of the data, in patches."""
    distances = np.zeros(fill.shape)
    for row, column in np.argwhere(wanted):
        signal = signal_x = signal_y = data = data_x = data_y = 0.0
        for y in range(max(row - _REACH, 0), min(row + _REACH + 1, len(down))):
            if down[row, y] == 0:
                continue
            for x in range(max(column - _REACH, 0), min(column + _REACH + 1, len(across))):
                weight = down[row, y] * across[column, x]
                if weight > 0:
                    value, filled = weight * surfaces[y, x, peaks[row, column]], weight * fill[y, x]
                    signal, signal_x, signal_y = signal + value, signal_x + value * x, signal_y + value * y
                    data, data_x, data_y = data + filled, data_x + filled * x, data_y + filled * y
        apart = signal_x / signal - data_x / data, signal_y / signal - data_y / data
        distances[row, column] = math.hypot(*apart)
    return distances


def _gaussian_matrix(size: int, sigma: float) -> Array:
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / sigma
    return np.where(apart <= _TRUNCATE, np.exp(-(apart**2) / 2), 0).astype(np.float32)


def _vertices(surfaces: Array, row: Array, column: Array) -> Points:
    """The (column, row) of the parabolas through each surface's highest value and its four neighbours."""
    each = np.arange(len(surfaces))
    top = surfaces[each, row, column][:, None]
    before = np.column_stack([surfaces[each, row, column - 1], surfaces[each, row - 1, column]])
    after = np.column_stack([surfaces[each, row, column + 1], surfaces[each, row + 1, column]])
    return np.column_stack([column, row]) + (after - before) / np.maximum(
        2 * (2 * top - before - after), 1e-12
    )


def _derivatives(surfaces: Array, offsets: Points) -> tuple[Points, Array]:
    """Return each surface's (n, 2) slope and (n, 2, 2) downward curvature at its offset."""
    side = surfaces.shape[1]
    positions = offsets[..., None] + side // 2 + _STEP_PX * np.arange(-1, 2)
    apart = (positions[..., None] - np.arange(side)).astype(np.float32)
    weights = np.sinc(apart) * np.sinc(apart / _LANCZOS_LOBES) * (np.abs(apart) < _LANCZOS_LOBES)
    weights /= weights.sum(axis=-1, keepdims=True)
    values = (weights[:, 1] @ surfaces @ weights[:, 0].transpose(0, 2, 1)).astype(float)

    centre = values[:, 1, 1]
    left, right, above, below = values[:, 1, 0], values[:, 1, 2], values[:, 0, 1], values[:, 2, 1]
    slope = np.column_stack([right - left, below - above]) / (2 * _STEP_PX)
    xx, yy = 2 * centre - left - right, 2 * centre - above - below
    xy = (values[:, 0, 2] + values[:, 2, 0] - values[:, 0, 0] - values[:, 2, 2]) / 4
    return slope, np.column_stack([xx, xy, xy, yy]).reshape(-1, 2, 2) / _STEP_PX**2


def _steadied(curvature: Array, observed: Array, fill: Array) -> Array:
    """Average each noisy (2, 2) curvature with its neighbours', and keep it positive definite."""
    lattice = np.zeros((*observed.shape, 2, 2))
    lattice[observed] = curvature
    total, filled = (
        ndimage.gaussian_filter(values, _CURVATURE_SIGMA, mode="constant", truncate=_TRUNCATE, axes=(0, 1))
        for values in (lattice, fill * observed)
    )
    nearby = total[observed] * (fill[observed] / filled[observed])[:, None, None]
    values, vectors = np.linalg.eigh(_OWN_SHARE * curvature + (1 - _OWN_SHARE) * nearby)
    least = np.maximum(_LEAST_CURVATURE_SHARE * np.trace(nearby, axis1=1, axis2=2) / 2, _LEAST_CURVATURE)
    return vectors * np.maximum(values, least[:, None])[:, None] @ vectors.transpose(0, 2, 1)
