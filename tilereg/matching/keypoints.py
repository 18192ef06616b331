"""HOSMI keypoint matching: nearest descriptors, a ratio test, then fast sample consensus."""

import math

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.features.descriptors.hosmi import NEIGHBOURHOOD_PX, describe_hosmi
from tilereg.features.detectors import Detector
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.matches import Matches, Status

# The paper gives neither value.
_LOOSEST_RATIO, _TOLERANCE_PX = 0.98, 3.0
# Two whole-pixel positions differ from the truth by at least this much along an axis.
_ROUNDING_SIGMA_PX = math.sqrt(2 / 12)
_ROWS_AT_ONCE = 512


def match_keypoints(
    reference: TileFeatures,
    moving: TileFeatures,
    detect: Detector,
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
    source, candidates = (_strongest(tile, detect, points_per_megapixel) for tile in (reference, moving))
    if not len(source) or len(candidates) < 2:
        return Matches.none()
    ours, theirs = describe_hosmi(reference, source), describe_hosmi(moving, candidates)
    batches = (np.s_[start : start + _ROWS_AT_ONCE] for start in range(0, len(source), _ROWS_AT_ONCE))
    found = [
        _nearest(ours[rows] @ theirs.T, source[rows] + offset_px, candidates, radius_px) for rows in batches
    ]
    target, score, confidence, ratio = map(np.concatenate, zip(*found, strict=True))

    status = np.where(np.isnan(score), Status.NO_DATA, Status.AMBIGUOUS_PEAK).astype(np.uint8)
    clear = np.flatnonzero(ratio <= _LOOSEST_RATIO)
    status[clear] = Status.BACKWARD_MISMATCH
    # Neighbouring points have alike descriptors. Several on one target would count as a consensus.
    clear = clear[np.argsort(-score[clear], kind="stable")]
    clear = clear[np.unique(target[clear], axis=0, return_index=True)[1]]
    agreeing, misfit = sample_consensus(source[clear], target[clear], ratio[clear], _TOLERANCE_PX)
    status[clear] = np.where(agreeing, Status.KEPT, Status.GLOBAL_OUTLIER)

    sigma_px = np.full(len(source), np.nan)
    if agreeing.any():
        variance = np.sum(misfit[agreeing] ** 2, axis=0).max() / (agreeing.sum() - 3)
        sigma_px[clear[agreeing]] = max(math.sqrt(variance), _ROUNDING_SIGMA_PX)
    template_px = np.full(len(source), float(NEIGHBOURHOOD_PX))
    return Matches(source, target, score, confidence, sigma_px, template_px, status)


def _strongest(tile: TileFeatures, detect: Detector, points_per_megapixel: float) -> Points:
    corners = detect(tile)
    count = round(points_per_megapixel * np.count_nonzero(tile.usable) / 1e6)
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


_TRIALS, _TRIALS_AT_ONCE, _REFITS = 4000, 500, 5
# Samples come from this share of the matches, and from no fewer than this many.
_STRICT_SHARE, _LEAST_STRICT = 0.2, 20
# Any three matches fit an affine model exactly, and a few more follow by chance.
_LEAST_CONSENSUS = 6
# The descriptors bear little rotation or scale, so a model far from a shift can only fit by chance.
_MOST_DISTORTION = 0.3


def sample_consensus(
    source: Points, target: Points, ratio: Array, tolerance_px: float, seed: int = 0
) -> tuple[Array, Points]:
    """Find the affine model, close to a shift, that most matches agree with to `tolerance_px`.

    Samples are drawn from the matches with the lowest distance `ratio`, which are the likeliest to be right,
    and the consensus is counted over all. Returns a mask of the consensus and each match's misfit; if there
    is none, the mask is all False and the misfits are NaN.
    """
    nothing = np.zeros(len(source), bool), np.full(source.shape, np.nan)
    if len(source) < _LEAST_CONSENSUS:
        return nothing
    plane, shift = np.c_[source - source.mean(axis=0), np.ones(len(source))], target - source
    strict = np.argsort(ratio, kind="stable")[: max(round(_STRICT_SHARE * len(ratio)), _LEAST_STRICT)]
    triples = np.random.default_rng(seed).choice(strict, (_TRIALS, 3))
    triples = triples[np.abs(np.linalg.det(plane[triples])) > 1]
    models = np.linalg.solve(plane[triples], shift[triples])
    models = models[np.abs(models[:, :2]).max(axis=(1, 2)) <= _MOST_DISTORTION]

    agreeing = nothing[0]
    for start in range(0, len(models), _TRIALS_AT_ONCE):
        misfits = plane @ models[start : start + _TRIALS_AT_ONCE] - shift
        within = misfits[..., 0] ** 2 + misfits[..., 1] ** 2 <= tolerance_px**2
        agreeing = max(agreeing, within[within.sum(axis=1).argmax()], key=np.count_nonzero)
    for _ in range(_REFITS):
        misfit = shift - plane @ np.linalg.lstsq(plane[agreeing], shift[agreeing], rcond=None)[0]
        if agreeing.sum() < _LEAST_CONSENSUS:
            return nothing
        agreeing = np.hypot(*misfit.T) <= tolerance_px
    return (agreeing, misfit) if agreeing.sum() >= _LEAST_CONSENSUS else nothing
