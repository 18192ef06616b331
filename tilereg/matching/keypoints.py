"""HOSMI keypoint matching: nearest descriptors, a ratio test, then fast sample consensus."""

import math
from collections.abc import Callable

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.features.descriptors.hosmi import NEIGHBOURHOOD_PX, describe_hosmi
from tilereg.features.detectors.harris import Corners, strongest_per_block
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.consensus import Consensus
from tilereg.matching.matches import Matches, Status

_LOOSEST_RATIO = 0.98  # Of the nearest descriptor's distance to the second's. The paper gives no value.
_BLOCK_PX = 128  # The longest side of a block with a quota of its own. The paper gives none either.
_ROUNDING_SIGMA_PX = math.sqrt(2 / 12)  # The least error, along an axis, of two whole-pixel positions.
_BATCH = 512  # Points compared at once, to bound memory.


def choose_keypoints(corners: Corners, usable: Array, points_per_megapixel: float, by_blocks: bool) -> Points:
    """Return the strongest corners of the whole image or, as MMPC-Harris does, of each of its blocks."""
    if by_blocks:
        block_px = block_size_px(usable.shape)
        quota = round(points_per_megapixel * block_px.prod() / 1e6)
        return strongest_per_block(corners, block_px, quota).positions
    count = round(points_per_megapixel * np.count_nonzero(usable) / 1e6)
    return corners.positions[np.argsort(-corners.strength, kind="stable")[:count]]


def block_size_px(shape: tuple[int, ...]) -> Array:
    """The width and height of the equal blocks into which an image is cut."""
    size_px = np.array(shape[::-1])
    return size_px / np.ceil(size_px / _BLOCK_PX)


def match_keypoints(
    reference: TileFeatures,
    moving: TileFeatures,
    choose: Callable[[TileFeatures], Points],
    consensus: Consensus,
    radius_px: float | None = None,
    offset_px: tuple[float, float] = (0, 0),
) -> Matches:
    """Match the points that `choose` finds in two images that differ by little more than a shift.

    There is a row for each reference point, and positions are in each image's own pixels. A match must lie
    within `radius_px`, along both axes, of its source plus `offset_px`. `score` is the descriptors' cosine,
    `confidence` its lead over the mean of all moving points in their standard deviations, and `sigma_px` the
    scatter of the consensus about its model.
    """
    source, candidates = choose(reference), choose(moving)
    if not len(source) or len(candidates) < 2:
        return Matches.none()
    source_vectors, candidate_vectors = describe_hosmi(reference, source), describe_hosmi(moving, candidates)
    found = []
    for start in range(0, len(source), _BATCH):
        cosines = source_vectors[start : start + _BATCH] @ candidate_vectors.T
        found.append(_nearest(cosines, source[start : start + _BATCH] + offset_px, candidates, radius_px))
    target, score, confidence, ratio = map(np.concatenate, zip(*found, strict=True))

    status = np.where(np.isnan(score), Status.NO_DATA, Status.AMBIGUOUS_PEAK).astype(np.uint8)
    passed = np.flatnonzero(ratio <= _LOOSEST_RATIO)
    status[passed] = Status.BACKWARD_MISMATCH
    # Neighbouring points have alike descriptors. Several on one target would count as a consensus.
    passed = passed[np.argsort(-score[passed], kind="stable")]
    passed = passed[np.unique(target[passed], axis=0, return_index=True)[1]]
    inliers, residual = consensus.find(source[passed], target[passed], ratio[passed])
    status[passed] = np.where(inliers, Status.KEPT, Status.GLOBAL_OUTLIER)

    sigma_px = np.full(len(source), np.nan)
    if inliers.any():
        variance = np.sum(residual[inliers] ** 2, axis=0).max() / (inliers.sum() - 3)
        sigma_px[passed[inliers]] = max(math.sqrt(variance), _ROUNDING_SIGMA_PX)
    template_px = np.full(len(source), float(NEIGHBOURHOOD_PX))
    return Matches(source, target, score, confidence, sigma_px, template_px, status)


def _nearest(
    cosines: Array, expected: Points, candidates: Points, radius_px: float | None
) -> tuple[Points, Array, Array, Array]:
    """Return each row's target, score, confidence and distance ratio; NaN where no candidate is in reach.

    Where only one is, the ratio is taken against the best of those out of reach.
    """
    reached = np.ones(cosines.shape, bool)
    if radius_px is not None:
        for axis in range(2):
            reached &= np.abs(expected[:, axis, None] - candidates[:, axis]) <= radius_px
    rows, nearest = np.arange(len(cosines)), np.where(reached, cosines, -np.inf).argmax(axis=1)
    score = np.where(reached.any(axis=1), cosines[rows, nearest].astype(float), np.nan)
    rivals = reached | (reached.sum(axis=1, keepdims=True) < 2)
    rivals[rows, nearest] = False
    second = np.where(rivals, cosines, -1).max(axis=1)
    # Between unit vectors, distance² = 2 − 2·cosine.
    ratio = np.sqrt(np.maximum(1 - score, 1e-9) / np.maximum(1 - second, 1e-9))
    confidence = (score - cosines.mean(axis=1)) / np.maximum(cosines.std(axis=1), 1e-9)
    return np.where(np.isnan(score)[:, None], np.nan, candidates[nearest]), score, confidence, ratio
