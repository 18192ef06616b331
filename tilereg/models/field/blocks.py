"""Fits a field of any size: a trend to pooled cells, then overlapping blocks about it, blended without a seam.

Each block has a smoothness of its own, so the hills and the plains of one scene are treated differently.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array
from tilereg.models.field.cells import Cells, Field

BlockFitter = Callable[[list[Cells], int], list[Field]]
"""Calls `fit_block` on each block with so many free kernels, wherever it likes."""

_BLOCK_CELLS = 40  # The cost of a rough block grows with the sixth power of this.
_OVERLAP_CELLS = 12
_LONGEST_SINGLE_BLOCK = 58
_POOLING = 4
_LEAST_OBSERVED = 8  # With fewer cells than this, a block keeps to the trend.
_REACH_CELLS = 3  # At this distance from any observation, most of a block's detail is unknown.


def fit_field(cells: Cells, free_kernels: int, fit_blocks: BlockFitter) -> Field:
    """`free_kernels` is as for `fit_block`."""
    if max(cells.shape) <= _LONGEST_SINGLE_BLOCK:
        return fit_blocks([cells], free_kernels)[0]
    trend = fit_field(cells.reduced(_POOLING), free_kernels, fit_blocks)
    shift = _enlarged(trend.shift, cells.shape, degree=3)
    variance = np.maximum(_enlarged(trend.variance, cells.shape, degree=1), 0)
    if (detail := _fit_detail(cells.less(shift), fit_blocks)) is None:
        return Field(shift, variance, np.full(cells.shape, trend.noise.mean()))
    # What the detail has found is no longer an error of the trend.
    found = ndimage.gaussian_filter(np.sum(detail.shift**2, axis=-1), _POOLING)
    return Field(shift + detail.shift, np.maximum(variance - found, 0) + detail.variance, detail.noise)


def _fit_detail(cells: Cells, fit_blocks: BlockFitter) -> Field | None:
    """None if no block has enough observations."""
    places = list(product(*map(_spans, cells.shape)))
    observed = cells.observed
    fitted = [place for place in places if observed[place].sum() >= _LEAST_OBSERVED]
    if not fitted:
        return None
    blocks = fit_blocks([cells[place] for place in fitted], 0)
    weight = np.outer(*map(_taper, blocks[0].variance.shape))
    shift = np.zeros_like(cells.shift)
    variance, noise, fitted_weight, all_weight = np.zeros((4, *cells.shape))
    for place in places:
        all_weight[place] += weight
    for place, block in zip(fitted, blocks, strict=True):
        shift[place] += weight[..., None] * block.shift
        variance[place] += weight * block.variance
        noise[place] += weight * block.noise
        fitted_weight[place] += weight
    shift /= all_weight[..., None]
    variance /= all_weight
    typical_noise = np.median([block.noise.mean() for block in blocks])
    noise = (noise + (all_weight - fitted_weight) * typical_noise) / all_weight

    # Unobserved ground is taken to be as rough as the rest, whatever its own block could tell.
    roughness = np.mean((np.sum(shift**2, axis=-1) + variance)[observed])
    unknown = 1 - np.exp(-((ndimage.distance_transform_edt(~observed) / _REACH_CELLS) ** 2))
    return Field(shift, np.maximum(variance, roughness * unknown), noise)


def _spans(size: int) -> list[slice]:
    """Blocks of one length along an axis, evenly spread."""
    length = min(size, _BLOCK_CELLS)
    count = math.ceil((size - length) / (_BLOCK_CELLS - _OVERLAP_CELLS)) + 1
    return [
        slice(start, start + length) for start in np.linspace(0, size - length, count).round().astype(int)
    ]


def _taper(length: int) -> Array:
    """A block's weights along an axis. They are never zero, so at the lattice's edge the block counts alone."""
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inward / _OVERLAP_CELLS, 1)) ** 4


def _enlarged(values: Array, shape: tuple[int, int], degree: int) -> Array:
    """Interpolate from the centres of pooled cells to those of the cells themselves."""
    from scipy import interpolate  # It is slow to import, and a small scene has no pooled cells.

    for axis, size in enumerate(shape):
        firsts = np.arange(0, size, _POOLING)
        centres = (firsts + np.minimum(firsts + _POOLING, size) - 1) / 2
        spline = interpolate.make_interp_spline(centres, values, min(degree, len(centres) - 1), axis=axis)
        values = spline(np.arange(size))
    return values
