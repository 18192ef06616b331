"""Refines a rough transform to the affine one under which all HOPC patches, together, agree best."""

import itertools
import math

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.features.descriptors.hopc import CELL_PX, Descriptor, hopc
from tilereg.features.gaps import clear_of_gaps
from tilereg.features.log_gabor import FAST_BANK
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.alignment.pyramid import Pyramid, apply_affine, scale_of, similarity
from tilereg.matching.alignment.search import Candidate
from tilereg.matching.patches import correlate_patches

_PATCH_CELLS = 6  # Smaller than a tile's patches, as these images are small.
_PATCH_PX = _PATCH_CELLS * CELL_PX
_RADIUS_PX = 8  # How far a patch may move.
_GAP_MARGIN_PX = 3  # Narrow, as a wider one would leave little of a small overlap.
_LEAST_PATCHES = 4  # Any three fit an affine transform exactly.
# In pixels at the overlap's edge: the rotations, scales, stretches and shears from which the climb may start.
_STARTS_PX = np.array(list(itertools.product((0.0, -2.5, 2.5, -5.0, 5.0), repeat=2)))
_START_SHIFT_PX = 3  # Each start is tried at every whole shift up to this.
_SCALE_AND_ROTATION = [[[1, 0], [0, 1]], [[0, -1], [1, 0]]]
_STRETCH_AND_SHEAR = [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]


def refine(candidate: Candidate, reference: Pyramid, moving: Pyramid, side_px: float) -> Candidate:
    """Compare the images where the one that shows less ground is `side_px` wide, or at their own detail.

    The added score is the sum of the patches' correlations, over its standard deviation if each patch were
    placed at random. It is 0 where the images share too little.
    """
    scale = scale_of(candidate.matrix)
    smaller_side_px = min(reference.side_px, moving.side_px / scale)
    pixel_px = max(smaller_side_px / side_px, min(1, 1 / scale))
    shared = reference.samples[moving.covers(apply_affine(candidate.matrix, reference.samples))]
    if not len(shared):
        return Candidate(candidate.matrix, (*candidate.scores, 0))
    extent = np.ptp(shared, axis=0) + reference.sample_spacing_px
    size = np.ceil(extent / pixel_px / _PATCH_PX).astype(int) * _PATCH_PX
    corner = (shared.min(axis=0) + shared.max(axis=0) - size * pixel_px) / 2
    to_reference = similarity(pixel_px, complex(*corner))
    fixed = _describe(reference, to_reference, size, CELL_PX)
    sliding = _describe(moving, candidate.matrix @ to_reference, size, CELL_PX + _RADIUS_PX)
    patches = correlate_patches(fixed, sliding, CELL_PX, _RADIUS_PX, _PATCH_CELLS)
    used = patches.fill > 0.1
    surfaces, centres = patches.surface[used], (np.argwhere(used)[:, ::-1] + 0.5) * _PATCH_PX
    if len(surfaces) < _LEAST_PATCHES or not surfaces.any():
        return Candidate(candidate.matrix, (*candidate.scores, 0))
    step, total = _best_affine(surfaces, centres)
    matrix = candidate.matrix @ to_reference @ step @ np.linalg.inv(to_reference)
    return Candidate(matrix, (*candidate.scores, total / math.sqrt(surfaces.var(axis=(1, 2)).sum())))


def _describe(pyramid: Pyramid, to_image: Array, size: Array, margin_px: int) -> Descriptor:
    columns, rows = (size + 2 * margin_px).tolist()
    image, valid = pyramid.view(to_image @ similarity(1, -margin_px * (1 + 1j)), (rows, columns))
    phase = TileFeatures(image, FAST_BANK).phase
    usable = clear_of_gaps(np.where(valid, image, np.nan), _GAP_MARGIN_PX)
    return hopc(phase.magnitude, phase.orientation_deg, usable)


def _best_affine(surfaces: Array, centres: Points) -> tuple[Array, float]:
    """Return the (3, 3) transform of the patches' centres with the highest summed score, and that sum."""
    middle = centres.mean(axis=0)
    half_side = math.sqrt(3 * centres.var(axis=0).mean())
    to_unit = similarity(1 / half_side, -complex(*middle) / half_side)
    design = np.c_[apply_affine(to_unit, centres), np.ones(len(centres))]
    offsets = np.zeros((2, 3))
    for basis in (_SCALE_AND_ROTATION, _STRETCH_AND_SHEAR):
        trials = offsets[:, :2] + np.tensordot(_STARTS_PX, basis, 1)
        offsets = _best_start(surfaces, design, trials)
    total = _hill_climb(surfaces, design, offsets)
    return np.eye(3) + np.r_[offsets @ to_unit, np.zeros((1, 3))], total


@kernel
def _best_start(surfaces: Array, design: Array, linear_parts: Array) -> Array:
    """Try each (2, 2) linear part at every small whole shift."""
    offsets, best, highest = np.zeros((2, 3)), np.zeros((2, 3)), -np.inf
    for linear in linear_parts:
        offsets[:, :2] = linear
        for dy in range(-_START_SHIFT_PX, _START_SHIFT_PX + 1):
            for dx in range(-_START_SHIFT_PX, _START_SHIFT_PX + 1):
                offsets[0, 2], offsets[1, 2] = dx, dy
                total = _summed_score(surfaces, design, offsets)
                if total > highest:
                    best[:], highest = offsets, total
    return best


@kernel
def _hill_climb(surfaces: Array, design: Array, offsets: Array) -> float:
    """Move one coefficient of `offsets` at a time, in ever smaller steps, while the sum rises."""
    coefficients, highest, step = offsets.reshape(-1), _summed_score(surfaces, design, offsets), 2.0
    while step > 0.1:
        before = highest
        for index in range(6):
            for change in (step, -step):
                coefficients[index] += change
                total = _summed_score(surfaces, design, offsets)
                if total > highest + 1e-9:
                    highest = total
                else:
                    coefficients[index] -= change
        if highest == before:
            step /= 2
    return highest


@kernel
def _summed_score(surfaces: Array, design: Array, offsets: Array) -> float:
    """Sum each patch's surface at `offsets` · (its row of `design`). Beyond the search it adds the mean, 0."""
    total = 0.0
    for patch in range(len(surfaces)):
        u, v = design[patch, 0], design[patch, 1]
        x = offsets[0, 0] * u + offsets[0, 1] * v + offsets[0, 2] + _RADIUS_PX
        y = offsets[1, 0] * u + offsets[1, 1] * v + offsets[1, 2] + _RADIUS_PX
        if 0 <= x < 2 * _RADIUS_PX and 0 <= y < 2 * _RADIUS_PX:
            column, row = int(x), int(y)
            fx, fy = x - column, y - row
            above = (1 - fx) * surfaces[patch, row, column] + fx * surfaces[patch, row, column + 1]
            below = (1 - fx) * surfaces[patch, row + 1, column] + fx * surfaces[patch, row + 1, column + 1]
            total += (1 - fy) * above + fy * below
    return total
