"""From one pyramid level's merged matches to a correction: mark the outliers, then fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.caching import cached_property
from tilereg.matching.matches import Matches, Status
from tilereg.models.corrections.base import Correction, Offsets, corrected
from tilereg.models.fitting import outliers
from tilereg.models.fitting.selection import choose
from tilereg.models.mapping import Mapping
from tilereg.settings import ModelName, Outliers

_SIGMA_FLOOR_PX = 0.1  # In matched pixels. No match is better than this, whatever its peak says.
_LEAST_GLOBAL_LIMIT_PX = 3  # In matched pixels. Smaller errors are left to the second test.
_RELIEF_PX = 16  # In the finest level's pixels. Relief moves true matches this far from one affine model.
_GLOBAL_ENOUGH_SHARE = 0.95  # A raw scene needs no local model if this share of its points fit a global one,
_GLOBAL_ENOUGH_PX = 0.5  # with this median error, in matched pixels.
_RULES = {
    "neighbours": (outliers.local_outliers, Status.LOCAL_OUTLIER),
    "worst-point": (outliers.beyond_the_worst_limit, Status.GLOBAL_OUTLIER),
    "rmse": (outliers.beyond_the_rmse_limit, Status.GLOBAL_OUTLIER),
}


@dataclass(frozen=True)
class Fit:
    """A level's fitted mapping. Arrays have a row for each candidate. Offsets are in pixels of the grid."""

    matches: Matches
    mapping: Mapping
    offsets: Offsets
    """Each match's offset from where the geometry alone put it."""
    held_out: Points
    scores: dict[str, float]
    """Like `held_out`, as in `selection.Choice`."""

    @property
    def image_px(self) -> Points:
        """Where each match lies in the moving image."""
        return self.mapping.from_frame(self.offsets.at + self.offsets.shift)

    @property
    def before(self) -> Points:
        """Each match's offset from where the image's own georeferencing put it."""
        if not self.mapping.relief:
            return self.offsets.shift
        flat = replace(self.mapping, relief=None)
        return self.offsets.at + self.offsets.shift - flat.in_frame(self.matches.source)

    @cached_property
    def residual(self) -> Points:
        return self.offsets.at + self.offsets.shift - corrected(self.mapping.correction, self.offsets.at)

    def with_correction(self, correction: Correction) -> "Fit":
        return replace(self, mapping=self.mapping.with_correction(correction))

    @property
    def typical_error_px(self) -> float:
        return float(np.nanmedian(np.hypot(*self.held_out.T)))


def screen(
    matches: Matches, initial: Mapping, pixel_px: int, finest_px: int, rule: Outliers = "neighbours"
) -> tuple[Matches, Offsets]:
    """Mark the outliers. `initial` is the mapping through which the moving image was matched."""
    at = initial.in_frame(matches.source)
    found = corrected(initial.correction, initial.in_frame(matches.target))
    offsets = Offsets(at, found - at, 1 / (matches.sigma_px**2 + (_SIGMA_FLOOR_PX * pixel_px) ** 2))
    matches = matches.rejecting(matches.kept & ~np.isfinite(offsets.shift).all(axis=1), Status.NO_DATA)

    limit_px = max(_LEAST_GLOBAL_LIMIT_PX * pixel_px, _RELIEF_PX * finest_px)
    far = outliers.global_outliers(offsets[matches.kept], pixel_px, limit_px)
    matches = _reject(matches, far, Status.GLOBAL_OUTLIER)
    find_outliers, reason = _RULES[rule]
    return _reject(matches, find_outliers(offsets[matches.kept], pixel_px), reason), offsets


def _reject(matches: Matches, among_kept: Array, reason: Status) -> Matches:
    return matches.rejecting(np.flatnonzero(matches.kept)[among_kept], reason)


def fit_to_sensor(
    matches: Matches, offsets: Offsets, initial: Mapping, model: ModelName, spacing_px: float, pixel_px: int
) -> Fit:
    """Like `fit`, but keep to a shift or an affine correction, which an RPC can carry, where that is enough."""
    if model not in ("auto", "shift", "affine"):
        return fit(matches, offsets, initial, [model], spacing_px)
    far = outliers.beyond_the_worst_limit(offsets[matches.kept], pixel_px)
    inliers = _reject(matches, far, Status.GLOBAL_OUTLIER)
    kinds: list[ModelName] = ["shift", "affine"] if model == "auto" else [model]
    global_fit = fit(inliers, offsets, initial, kinds, spacing_px)
    accurate = global_fit.typical_error_px <= _GLOBAL_ENOUGH_PX * pixel_px
    most_points_fit = inliers.kept.sum() >= _GLOBAL_ENOUGH_SHARE * matches.kept.sum()
    if (accurate and most_points_fit) or model != "auto":
        return global_fit
    local = fit(matches, offsets, initial, ["shift", "affine", "smooth"], spacing_px)
    return local if local.mapping.correction.name == "smooth" else global_fit


def fit(
    matches: Matches, offsets: Offsets, initial: Mapping, kinds: Sequence[ModelName], spacing_px: float
) -> Fit:
    """Choose and fit a correction of one of the `kinds` to the kept matches. Raises CannotFit."""
    kept = matches.kept
    # A held-out block is a template wide, or its points would share their pixels with those that predict them.
    block_px = max(float(np.median(matches.template_px[kept])), 2 * spacing_px) if kept.any() else spacing_px
    choice = choose(offsets[kept], kinds, spacing_px, block_px)
    held_out = np.full_like(offsets.shift, np.nan)
    held_out[kept] = choice.held_out
    return Fit(matches, initial.with_correction(choice.correction), offsets, held_out, choice.scores)
