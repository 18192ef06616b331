"""Fast sample consensus (FSC): the affine model that most keypoint matches agree with."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array, Points

_BATCH = 512  # Models compared at once, to bound memory.
_TRIALS = 4000  # Enough where one in eight of the sampled matches is right.
_REFITS = 5  # Of the model to its own consensus.
_STRICT_SHARE = 0.2  # Samples come from this share of the matches,
_LEAST_STRICT = 20  # and from no fewer than this many.
_LEAST_CONSENSUS = 6  # Any three matches fit an affine model exactly, and a few more follow by chance.
_MOST_DISTORTION = 0.3  # The descriptors bear little rotation or scale, so more can only fit by chance.
_RIVAL_TOLERANCES = 2  # Nearer to the model, matches are its own stragglers and no rival.


@dataclass(frozen=True)
class Consensus:
    """When matches count as agreeing."""

    tolerance_px: float
    least_lead: float = 0
    """How many times larger the consensus must be than the best among the other matches. Not in the paper.

    Neighbouring descriptors overlap and so go wrong together: even unrelated images have some consensus.
    """

    def find(self, source: Points, target: Points, ratio: Array) -> tuple[Array, Points]:
        """Like `sample_consensus`, but the mask is all False unless the consensus has its lead."""
        inliers, residual = sample_consensus(source, target, ratio, self.tolerance_px)
        if self.least_lead and inliers.any():
            far = np.hypot(*residual.T) > _RIVAL_TOLERANCES * self.tolerance_px
            rival, _ = sample_consensus(source[far], target[far], ratio[far], self.tolerance_px)
            inliers &= inliers.sum() >= self.least_lead * max(rival.sum(), _LEAST_CONSENSUS)
        return inliers, residual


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
