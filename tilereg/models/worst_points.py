"""The papers' removal of gross errors: fit one model, drop the worst point, and fit again."""

from collections.abc import Callable

import numpy as np

from tilereg.arrays import Array
from tilereg.models.affine import AffineCorrection
from tilereg.models.correction import CannotFit, Correction, Offsets
from tilereg.models.projective import ProjectiveCorrection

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
