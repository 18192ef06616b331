"""Fast sample consensus (FSC), as the HOSMI paper uses it."""

import numpy as np

from tilereg.arrays import Array, Points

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
