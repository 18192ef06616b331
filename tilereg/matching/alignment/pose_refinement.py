"""Refines a rough transform to the affine one under which all HOPC patches, together, agree best."""

import itertools
import math

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.features.descriptors.hopc import Descriptor, hopc
from tilereg.features.gaps import clear_of_gaps
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.alignment.picture import Picture, carried, scale_of, similarity
from tilereg.matching.alignment.pose_search import Pose
from tilereg.matching.method import CELL_PX, FAST_BANK
from tilereg.matching.patches import correlate_patches

_PATCH_CELLS = 6
_PATCH_PX = _PATCH_CELLS * CELL_PX
_RADIUS_PX, _GAP_MARGIN_PX = 8, 3
_LEAST_PATCHES = 4
# In pixels at the overlap's edge: the rotations, scales, stretches and shears from which the climb may start.
_STARTS_PX = np.array(list(itertools.product((0.0, -2.5, 2.5, -5.0, 5.0), repeat=2)))
_START_SHIFT_PX = 3


def refine(pose: Pose, reference: Picture, moving: Picture, side_px: float) -> Pose:
    """Compare the images where the one that shows less ground is `side_px` wide, or at their own detail.

    The new evidence is the sum of the patches' scores, over its standard deviation if each patch were placed
    at random. It is 0 where the images share too little.
    """
    scale = scale_of(pose.matrix)
    pixel_px = max(min(reference.side_px, moving.side_px / scale) / side_px, min(1, 1 / scale))
    shared = reference.probes[moving.covers(carried(pose.matrix, reference.probes))]
    if not len(shared):
        return Pose(pose.matrix, (*pose.evidence, 0))
    extent = np.ptp(shared, axis=0) + reference.probe_spacing_px
    size = np.ceil(extent / pixel_px / _PATCH_PX).astype(int) * _PATCH_PX
    corner = (shared.min(axis=0) + shared.max(axis=0) - size * pixel_px) / 2
    to_reference = similarity(pixel_px, complex(*corner))
    scores = correlate_patches(
        _describe(reference, to_reference, size, CELL_PX),
        _describe(moving, pose.matrix @ to_reference, size, CELL_PX + _RADIUS_PX),
        CELL_PX,
        _RADIUS_PX,
        _PATCH_CELLS,
    )
    used = scores.fill > 0.1
    relief, centres = scores.surface[used], (np.argwhere(used)[:, ::-1] + 0.5) * _PATCH_PX
    if len(relief) < _LEAST_PATCHES or not relief.any():
        return Pose(pose.matrix, (*pose.evidence, 0))
    step, total = _best_affine(relief, centres)
    matrix = pose.matrix @ to_reference @ step @ np.linalg.inv(to_reference)
    return Pose(matrix, (*pose.evidence, total / math.sqrt(relief.var(axis=(1, 2)).sum())))


def _describe(picture: Picture, to_picture: Array, size: Array, margin_px: int) -> Descriptor:
    columns, rows = (size + 2 * margin_px).tolist()
    image, valid = picture.view(to_picture @ similarity(1, -margin_px * (1 + 1j)), (rows, columns))
    phase = TileFeatures(image, FAST_BANK).phase
    usable = clear_of_gaps(np.where(valid, image, np.nan), _GAP_MARGIN_PX)
    return hopc(phase.magnitude, phase.orientation_deg, usable, CELL_PX)


def _best_affine(relief: Array, centres: Points) -> tuple[Array, float]:
    """Return the (3, 3) transform of the patches' centres with the highest summed relief, and that sum."""
    middle = centres.mean(axis=0)
    half_side = math.sqrt(3 * centres.var(axis=0).mean())
    to_unit = similarity(1 / half_side, -complex(*middle) / half_side)
    plane = np.c_[carried(to_unit, centres), np.ones(len(centres))]
    offsets = np.zeros((2, 3))
    for basis in ([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]):
        trials = offsets[:, :2] + np.tensordot(_STARTS_PX, basis, 1)
        offsets = _best_start(relief, plane, trials)
    total = _climb(relief, plane, offsets)
    return np.eye(3) + np.r_[offsets @ to_unit, np.zeros((1, 3))], total


@kernel
def _best_start(relief: Array, plane: Array, linear_parts: Array) -> Array:
    """Try each (2, 2) linear part at every small whole shift."""
    offsets, best, highest = np.zeros((2, 3)), np.zeros((2, 3)), -np.inf
    for linear in linear_parts:
        offsets[:, :2] = linear
        for dy in range(-_START_SHIFT_PX, _START_SHIFT_PX + 1):
            for dx in range(-_START_SHIFT_PX, _START_SHIFT_PX + 1):
                offsets[0, 2], offsets[1, 2] = dx, dy
                total = _summed(relief, plane, offsets)
                if total > highest:
                    best[:], highest = offsets, total
    return best


@kernel
def _climb(relief: Array, plane: Array, offsets: Array) -> float:
    """Move one coefficient of `offsets` at a time, in ever smaller steps, while the sum rises."""
    coefficients, highest, step = offsets.reshape(-1), _summed(relief, plane, offsets), 2.0
    while step > 0.1:
        before = highest
        for index in range(6):
            for change in (step, -step):
                coefficients[index] += change
                total = _summed(relief, plane, offsets)
                if total > highest + 1e-9:
                    highest = total
                else:
                    coefficients[index] -= change
        if highest == before:
            step /= 2
    return highest


@kernel
def _summed(relief: Array, plane: Array, offsets: Array) -> float:
    """Sum each patch's relief at `offsets` · (its row of `plane`). Beyond the search it adds the mean, 0."""
    total = 0.0
    for patch in range(len(relief)):
        u, v = plane[patch, 0], plane[patch, 1]
        x = offsets[0, 0] * u + offsets[0, 1] * v + offsets[0, 2] + _RADIUS_PX
        y = offsets[1, 0] * u + offsets[1, 1] * v + offsets[1, 2] + _RADIUS_PX
        if 0 <= x < 2 * _RADIUS_PX and 0 <= y < 2 * _RADIUS_PX:
            column, row = int(x), int(y)
            right, down = x - column, y - row
            above = (1 - right) * relief[patch, row, column] + right * relief[patch, row, column + 1]
            below = (1 - right) * relief[patch, row + 1, column] + right * relief[patch, row + 1, column + 1]
            total += (1 - down) * above + down * below
    return total
