"""Loads a learned matcher, and checks template matches against it (Chen, Xia and Xu 2026, equation 7).

Importing this package does not import torch: `load_matcher` does.
"""

import importlib
import threading
from dataclasses import replace
from functools import cache

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.matching.learned.matcher import LearnedMatcher
from tilereg.matching.matches import Matches, Status

_NETWORKS = ("lightglue", "superglue")  # Modules of this package, each with a `load(weights)`.
_loading = threading.Lock()


def cross_checked(matches: Matches, learned_target: Points, tolerance_px: float, average: bool) -> Matches:
    """Reject each kept match whose column or row misses the learned one by over the tolerance.

    `learned_target` has one row a match, in the frame of `matches.target`. With `average`, confirmed
    targets move to the mean of the two. A match that was already rejected keeps its own reason.
    One that is rejected here has the miss as its `sigma_px`, which is thus the tolerance that would keep it.
    """
    miss_px = _miss_px(matches, learned_target)
    missed = matches.kept & ~(miss_px <= tolerance_px)
    checked = matches.rejecting(missed, Status.CROSS_CHECK_MISMATCH)
    checked = replace(checked, sigma_px=np.where(missed, miss_px, matches.sigma_px))
    if not average:
        return checked
    mean = (matches.target + learned_target) / 2
    return replace(checked, target=np.where(checked.kept[:, None], mean, matches.target))


def closest_in_each_cell(matches: Matches, learned_target: Points, cells: Array) -> Array:
    """Return a row for each of the distinct (n, 2) `cells`: its kept match nearest the learned one, or else any."""
    order = np.argsort(np.where(matches.kept, _miss_px(matches, learned_target), np.inf), kind="stable")
    return order[np.unique(cells[order], axis=0, return_index=True)[1]]


def _miss_px(matches: Matches, learned_target: Points) -> Array:
    return np.abs(matches.target - learned_target).max(axis=1)


def load_matcher(name: str, weights: str | None = None) -> LearnedMatcher:
    """Return ALIKED + LightGlue or SuperPoint + SuperGlue. It is loaded once, and threads may share it.

    `weights` is a folder, or for SuperGlue also a name on the Hugging Face hub. Without it, the
    published weights are downloaded. Matching sets torch to one thread, as parallelism comes from dask.
    """
    if name not in _NETWORKS:
        raise InputError(f"there is no learned matcher {name!r}; choose {' or '.join(_NETWORKS)}")
    with _loading:
        return _load(name, weights)


@cache
def _load(name: str, weights: str | None) -> LearnedMatcher:
    try:
        module = importlib.import_module(f"{__package__}.{name}")
    except ImportError as error:
        raise InputError(
            f'the {name} cross-check needs the learned extra: run pip install ".[learned]" in a clone of '
            f"tilereg ({error})"
        ) from error
    return LearnedMatcher(module.load(weights))
