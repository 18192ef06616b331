"""HOSMI keypoint matching: nearest descriptors, a ratio test, then fast sample consensus."""

import math
from collections.abc import Callable

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.features.descriptors.hosmi import NEIGHBOURHOOD_PX, describe_hosmi
from tilereg.features.detectors.harris import Corners
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.matches import Matches, Status

_LOOSEST_RATIO = 0.98  # Of the nearest descriptor's distance to the second's. The paper gives no value.
_TOLERANCE_PX = 3.0  # Of the consensus. The paper gives none either.
_ROUNDING_SIGMA_PX = math.sqrt(2 / 12)  # The least error, along an axis, of two whole-pixel positions.
_BATCH = 512  # Points or models compared at once, to bound memory.

_TRIALS = 4000  # Enough where one in eight of the sampled matches is right.
_REFITS = 5  # Of the model to its own consensus.
_STRICT_SHARE = 0.2  # Samples come from this share of the matches,
_LEAST_STRICT = 20  # and from no fewer than this many.
_LEAST_CONSENSUS = 6  # Any three matches fit an affine model exactly, and a few more follow by chance.
_MOST_DISTORTION = 0.3  # The descriptors bear little rotation or scale, so more can only fit by chance.


def match_keypoints(
    reference: TileFeatures,
    moving: TileFeatures,
    detect: Callable[[TileFeatures], Corners],
    radius_px: float | None = None,
    points_per_megapixel: float = 4000,
    offset_px: tuple[float, float] = (0, 0),
) -> Matches:
    """Match the strongest points of two images that differ by little more than a shift.

    There is a row for each reference point, and positions are in each image's own pixels. A match must lie
    within `radius_px`, along both axes, of its source plus `offset_px`. `score` is the descriptors' cosine,
    `confidence` its lead over the mean of all moving points in their standard deviations, and `sigma_px` the
    scatter of the consensus about its model.
    """
    source = _strongest(detect(reference), reference.usable, points_per_megapixel)
    candidates = _strongest(detect(moving), moving.usable, points_per_megapixel)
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
    inliers, residual = sample_consensus(source[passed], target[passed], ratio[passed], _TOLERANCE_PX)
    status[passed] = np.where(inliers, Status.KEPT, Status.GLOBAL_OUTLIER)

    sigma_px = np.full(len(source), np.nan)
    if inliers.any():
        variance = np.sum(residual[inliers] ** 2, axis=0).max() / (inliers.sum() - 3)
        sigma_px[passed[inliers]] = max(math.sqrt(variance), _ROUNDING_SIGMA_PX)
    template_px = np.full(len(source), float(NEIGHBOURHOOD_PX))
    return Matches(source, target, score, confidence, sigma_px, template_px, status)


def _strongest(corners: Corners, usable: Array, points_per_megapixel: float) -> Points:
    count = round(points_per_megapixel * np.count_nonzero(usable) / 1e6)
    return corners.positions[np.argsort(-corners.strength, kind="stable")[:count]]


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
    rows, nearest = np.arange(len(cosines)), np.where(reached, cosines, -1).argmax(axis=1)
    score = np.where(reached.any(axis=1), cosines[rows, nearest].astype(float), np.nan)
    rivals = reached | (reached.sum(axis=1, keepdims=True) < 2)
    rivals[rows, nearest] = False
    second = np.where(rivals, cosines, -1).max(axis=1)
    # Between unit vectors, distance² = 2 − 2·cosine.
    ratio = np.sqrt(np.maximum(1 - score, 1e-9) / np.maximum(1 - second, 1e-9))
    confidence = (score - cosines.mean(axis=1)) / np.maximum(cosines.std(axis=1), 1e-9)
    return np.where(np.isnan(score)[:, None], np.nan, candidates[nearest]), score, confidence, ratio


def sample_consensus(
    source: Points, target: Points, ratio: Array, tolerance_px: float
) -> tuple[Array, Points]:
    """Find the affine model, close to a shift, that most matches agree with to `tolerance_px`.

    Samples are drawn from the matches with the lowest distance `ratio`, which are the likeliest to be right,
    and the consensus is counted over all. Returns a mask of the consensus and each match's residual; if there
    is none, the mask is all False and the residuals are NaN.
    """
    no_consensus = np.zeros(len(source), bool), np.full(source.shape, np.nan)
    if len(source) < _LEAST_CONSENSUS:
        return no_consensus
    design, shift = np.c_[source - source.mean(axis=0), np.ones(len(source))], target - source
    strict = np.argsort(ratio, kind="stable")[: max(round(_STRICT_SHARE * len(ratio)), _LEAST_STRICT)]
    triples = np.random.default_rng(0).choice(strict, (_TRIALS, 3))
    triples = triples[np.abs(np.linalg.det(design[triples])) > 1]
    models = np.linalg.solve(design[triples], shift[triples])
    models = models[np.abs(models[:, :2]).max(axis=(1, 2)) <= _MOST_DISTORTION]

    inliers = no_consensus[0]
    for start in range(0, len(models), _BATCH):
        residuals = design @ models[start : start + _BATCH] - shift
        within = residuals[..., 0] ** 2 + residuals[..., 1] ** 2 <= tolerance_px**2
        inliers = max(inliers, within[within.sum(axis=1).argmax()], key=np.count_nonzero)
    for _ in range(_REFITS):
        residual = shift - design @ np.linalg.lstsq(design[inliers], shift[inliers], rcond=None)[0]
        if inliers.sum() < _LEAST_CONSENSUS:
            return no_consensus
        inliers = np.hypot(*residual.T) <= tolerance_px
    return (inliers, residual) if inliers.sum() >= _LEAST_CONSENSUS else no_consensus
