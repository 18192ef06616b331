"""Outlier tests. Each returns an (n,) mask of the outliers; `pixel_px` is the size of the matched pixels.

The default is a loose test against one global model, then a tight one against neighbours.
Real offsets vary by many pixels with the terrain, so a tight global limit would delete the very points
that a local model needs.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Fitter, Offsets
from tilereg.models.corrections.projective import ProjectiveCorrection

_RANSAC_TRIALS = 300  # Enough to draw three inliers when two points in three are wrong.
_RANSAC_SAMPLE = 2000  # Points that score each trial; more would only cost time.
_RANSAC_MAX_SLOPE = 0.2  # A steeper model comes from three points that lie nearly on a line.
_GLOBAL_MEDIANS = 6.0  # Loose, so that relief stays.
_LOCAL_MEDIANS = 3.0  # Tight, since neighbours share their relief.
_NOISE_FLOOR_PX = 0.2  # Keeps the local limit above the noise where neighbours happen to agree.
_NEIGHBOURS = 16
_MAX_ROUNDS = 8
_WORST_PX = 3.0  # The limit of Chen, Xia and Xu (2026).
_RMSE_PX = 1.0  # The limit of Ye, Hao and Cao (2017).
_SHARE_AT_ONCE = 0.002  # Among thousands of points one hardly moves the model, so this share may go at once.


def global_outliers(offsets: Offsets, pixel_px: float, least_limit_px: float) -> Array:
    """Mark the points far from the affine model that most of them agree on.

    The limit is six times the median misfit, and at least `least_limit_px`. Model and limit are refitted
    until they settle.
    """
    if len(offsets) < 4:
        return np.zeros(len(offsets), bool)
    inliers = _ransac_inliers(offsets, 2 * pixel_px)
    for _ in range(_MAX_ROUNDS):
        if inliers.sum() < 3:
            break
        misfit = np.hypot(*offsets.misfit(AffineCorrection.fit(offsets[inliers])).T)
        limit_px = max(_GLOBAL_MEDIANS * np.median(misfit[inliers]), least_limit_px)
        before, inliers = inliers, misfit <= limit_px
        if (inliers == before).all():
            break
    return ~inliers


def _ransac_inliers(offsets: Offsets, tolerance_px: float) -> Array:
    """Return the inliers of the best of many shifts and affine models drawn through random points."""
    random = np.random.default_rng(0)
    homogeneous = np.c_[offsets.at - offsets.at.mean(axis=0), np.ones(len(offsets))]
    triples = random.integers(len(offsets), size=(_RANSAC_TRIALS, 3))
    affine = np.linalg.pinv(homogeneous[triples]) @ offsets.shift[triples]
    shifts = np.zeros_like(affine)
    shifts[:, 2] = offsets.shift[triples[:, 0]]
    models = np.r_[shifts, affine[np.abs(affine[:, :2]).max(axis=(1, 2)) < _RANSAC_MAX_SLOPE]]
    sample = random.permutation(len(offsets))[:_RANSAC_SAMPLE]
    squared = np.sum((homogeneous[sample] @ models - offsets.shift[sample]) ** 2, axis=2)
    best = models[np.minimum(squared, tolerance_px**2).sum(axis=1).argmin()]
    return np.hypot(*(homogeneous @ best - offsets.shift).T) <= tolerance_px


def local_outliers(offsets: Offsets, pixel_px: float) -> Array:
    """Mark the points that differ from their neighbours by far more than those differ among themselves.

    This is the normalised median test (Westerweel and Scarano 2005), repeated without the points that it
    has marked.
    """
    outliers = np.zeros(len(offsets), bool)
    if len(offsets) < 6:
        return outliers
    local = offsets.misfit(AffineCorrection.fit(offsets))
    for _ in range(_MAX_ROUNDS):
        rest = np.flatnonzero(~outliers)
        if len(rest) < 6:
            break
        ranks = list(range(2, min(_NEIGHBOURS + 1, len(rest)) + 1))
        _, nearest = KDTree(offsets.at[rest]).query(offsets.at[rest], ranks)
        neighbours = local[rest[nearest]]
        median = np.median(neighbours, axis=1)
        scatter = np.median(np.linalg.norm(neighbours - median[:, None], axis=2), axis=1)
        outlying = np.hypot(*(local[rest] - median).T) > _LOCAL_MEDIANS * (
            scatter + _NOISE_FLOOR_PX * pixel_px
        )
        if not outlying.any():
            break
        outliers[rest[outlying]] = True
    return outliers


def beyond_the_worst_limit(offsets: Offsets, pixel_px: float) -> Array:
    """Mark points until the rest lie within 3 px of an affine model."""
    return _drop_worst(
        offsets, AffineCorrection.fit, lambda misfit: int(np.sum(misfit > _WORST_PX * pixel_px))
    )


def beyond_the_rmse_limit(offsets: Offsets, pixel_px: float) -> Array:
    """Mark points until a projective model's RMSE is under 1 px."""

    def excess(misfit: Array) -> int:
        return int(np.sum(np.cumsum(np.sort(misfit) ** 2 - (_RMSE_PX * pixel_px) ** 2) >= 0))

    return _drop_worst(offsets, ProjectiveCorrection.fit, excess)


def _drop_worst(offsets: Offsets, fit: Fitter, excess: Callable[[Array], int]) -> Array:
    """Refit and drop the worst points until `excess`, the count of misfits that break the limit, is 0."""
    rest = np.arange(len(offsets))
    while True:
        try:
            misfit = np.hypot(*offsets[rest].misfit(fit(offsets[rest])).T)
        except CannotFit:
            break
        count = min(excess(misfit), max(int(_SHARE_AT_ONCE * len(rest)), 1))
        if not count:
            break
        rest = np.delete(rest, np.argpartition(misfit, -count)[-count:])
    return ~np.isin(np.arange(len(offsets)), rest)
