"""Finds gross errors: loosely against one global model, then tightly against neighbours.

Real offsets vary by many pixels with the terrain, so a tight global limit would delete the very points
that a local model needs.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Correction, Offsets
from tilereg.models.corrections.projective import ProjectiveCorrection

_CONSENSUS_TRIALS, _CONSENSUS_SAMPLE = 300, 2000
_GLOBAL_MEDIANS, _LOCAL_MEDIANS = 6.0, 3.0
_NEIGHBOURS = 16
_ROUNDS = 8


def global_outliers(offsets: Offsets, pixel_px: float, least_limit_px: float) -> Array:
    """Mark the points far from the affine model that most of them agree on.

    The limit is six times the median misfit, and at least `least_limit_px`. Model and limit are refitted
    until they settle. `pixel_px` is the size of the pixels that were matched.
    """
    if len(offsets) < 4:
        return np.zeros(len(offsets), bool)
    inside = _consensus(offsets, 2 * pixel_px)
    for _ in range(_ROUNDS):
        if inside.sum() < 3:
            break
        misfit = np.hypot(*offsets.misfit(AffineCorrection.fit(offsets[inside])).T)
        before, inside = inside, misfit <= max(_GLOBAL_MEDIANS * np.median(misfit[inside]), least_limit_px)
        if (inside == before).all():
            break
    return ~inside


def _consensus(offsets: Offsets, tolerance_px: float) -> Array:
    """Return the inliers of the best of many shifts and affine models drawn through random points."""
    random = np.random.default_rng(0)
    plane = np.c_[offsets.at - offsets.at.mean(axis=0), np.ones(len(offsets))]
    triples = random.integers(len(offsets), size=(_CONSENSUS_TRIALS, 3))
    affine = np.linalg.pinv(plane[triples]) @ offsets.shift[triples]
    shifts = np.zeros_like(affine)
    shifts[:, 2] = offsets.shift[triples[:, 0]]
    models = np.r_[shifts, affine[np.abs(affine[:, :2]).max(axis=(1, 2)) < 0.2]]
    sample = random.permutation(len(offsets))[:_CONSENSUS_SAMPLE]
    squared = np.sum((plane[sample] @ models - offsets.shift[sample]) ** 2, axis=2)
    best = models[np.minimum(squared, tolerance_px**2).sum(axis=1).argmin()]
    return np.hypot(*(plane @ best - offsets.shift).T) <= tolerance_px


def local_outliers(offsets: Offsets, pixel_px: float) -> Array:
    """Mark the points that differ from their neighbours by far more than those differ among themselves.

    This is the normalised median test (Westerweel and Scarano 2005), repeated without the points that it
    has marked.
    """
    outliers = np.zeros(len(offsets), bool)
    if len(offsets) < 6:
        return outliers
    local = offsets.misfit(AffineCorrection.fit(offsets))
    for _ in range(_ROUNDS):
        rest = np.flatnonzero(~outliers)
        if len(rest) < 6:
            break
        ranks = list(range(2, min(_NEIGHBOURS + 1, len(rest)) + 1))
        around = local[rest[KDTree(offsets.at[rest]).query(offsets.at[rest], ranks)[1]]]
        middle = np.median(around, axis=1)
        scatter = np.median(np.linalg.norm(around - middle[:, None], axis=2), axis=1)
        odd = np.hypot(*(local[rest] - middle).T) > _LOCAL_MEDIANS * (scatter + 0.2 * pixel_px)
        if not odd.any():
            break
        outliers[rest[odd]] = True
    return outliers


_WORST_PX, _RMSE_PX = 3.0, 1.0
# Among thousands of points one moves the model by nothing, so this share may go at once.
_SHARE_AT_ONCE = 0.002


def beyond_the_worst_limit(offsets: Offsets, pixel_px: float) -> Array:
    """Mark points until the rest lie within 3 px of an affine model (Chen, Xia and Xu 2026)."""
    return _dropped(offsets, AffineCorrection.fit, lambda misfit: int(np.sum(misfit > _WORST_PX * pixel_px)))


def beyond_the_rmse_limit(offsets: Offsets, pixel_px: float) -> Array:
    """Mark points until a projective model's RMSE is under 1 px (Ye, Hao and Cao 2017)."""

    def excess(misfit: Array) -> int:
        return int(np.sum(np.cumsum(np.sort(misfit) ** 2 - (_RMSE_PX * pixel_px) ** 2) >= 0))

    return _dropped(offsets, ProjectiveCorrection.fit, excess)


def _dropped(offsets: Offsets, fit: Callable[[Offsets], Correction], excess: Callable[[Array], int]) -> Array:
    """`excess` says how many points would have to go if the model stayed as it is."""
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
