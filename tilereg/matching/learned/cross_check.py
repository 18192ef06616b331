"""Keeps the template matches that a learned matcher confirms (Chen, Xia and Xu 2026, equation 7)."""

from dataclasses import replace

import numpy as np

from tilereg.arrays import Points
from tilereg.matching.matches import Matches, Status


def cross_checked(matches: Matches, learned_target: Points, tolerance_px: float, average: bool) -> Matches:
    """Reject each kept match whose column or row misses the learned one by over the tolerance.

    `learned_target` has one row a match, in the frame of `matches.target`. With `average`, confirmed
    targets move to the mean of the two. A match that was already rejected keeps its own reason.
    """
    agree = (np.abs(matches.target - learned_target) <= tolerance_px).all(axis=1)
    checked = matches.rejecting(matches.kept & ~agree, Status.CROSS_CHECK_MISMATCH)
    if not average:
        return checked
    mean = (matches.target + learned_target) / 2
    return replace(checked, target=np.where(checked.kept[:, None], mean, matches.target))
