"""From one level's merged matches to a correction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Points
from tilereg.matching.matches import Matches, Status
from tilereg.models.corrections.base import Offsets, corrected
from tilereg.models.fitting.outliers import (
    beyond_the_rmse_limit,
    beyond_the_worst_limit,
    global_outliers,
    local_outliers,
)
from tilereg.models.fitting.selection import choose
from tilereg.models.mapping import Mapping
from tilereg.settings import ModelName, Outliers

# In the matched level's pixels. No match is better than the floor, whatever its peak says.
_SIGMA_FLOOR_PX = 0.1
_LEAST_GLOBAL_LIMIT_PX = 3
# In the finest level's pixels: relief moves true matches this far from one affine model.
_RELIEF_PX = 16
# A raw scene needs no local model if this share of the points fit a global one, with this median error.
_MOST_POINTS, _ENOUGH_PX = 0.95, 0.5
_RULES = {
    "neighbours": (local_outliers, Status.LOCAL_OUTLIER),
    "worst-point": (beyond_the_worst_limit, Status.GLOBAL_OUTLIER),
    "rmse": (beyond_the_rmse_limit, Status.GLOBAL_OUTLIER),
}


@dataclass(frozen=True)
class Fit:
    """Arrays have a row for each candidate. Offsets are in pixels of the grid, along its axes."""

    matches: Matches
    mapping: Mapping
    image_px: Points
    """Where each match lies in the moving image."""
    before: Points
    """Each match's offset from where the geometry alone put it."""
    residual: Points
    held_out: Points
    scores: dict[str, float]

    @property
    def typical_error_px(self) -> float:
        return float(np.nanmedian(np.hypot(*self.held_out.T)))


def screen(
    matches: Matches, laid_by: Mapping, pixel_px: int, finest_px: int, rule: Outliers = "neighbours"
) -> tuple[Matches, Offsets]:
    """Mark the gross errors. `laid_by` is the mapping through which the moving image was matched."""
    at = laid_by.in_frame(matches.source)
    found = corrected(laid_by.correction, laid_by.in_frame(matches.target))
    offsets = Offsets(at, found - at, 1 / (matches.sigma_px**2 + (_SIGMA_FLOOR_PX * pixel_px) ** 2))
    matches = matches.rejecting(matches.kept & ~np.isfinite(offsets.shift).all(axis=1), Status.NO_DATA)

    kept = np.flatnonzero(matches.kept)
    limit = max(_LEAST_GLOBAL_LIMIT_PX * pixel_px, _RELIEF_PX * finest_px)
    matches = matches.rejecting(kept[global_outliers(offsets[kept], pixel_px, limit)], Status.GLOBAL_OUTLIER)
    kept = np.flatnonzero(matches.kept)
    find, reason = _RULES[rule]
    return matches.rejecting(kept[find(offsets[kept], pixel_px)], reason), offsets


def fit_to_sensor(
    matches: Matches, offsets: Offsets, laid_by: Mapping, model: ModelName, spacing_px: float, pixel_px: int
) -> Fit:
    """Like `fit`, but keep to a shift or an affine correction, which an RPC can carry, where that is enough."""
    if model not in ("auto", "shift", "affine"):
        return fit(matches, offsets, laid_by, [model], spacing_px)
    kept = np.flatnonzero(matches.kept)
    fewer = matches.rejecting(kept[beyond_the_worst_limit(offsets[kept], pixel_px)], Status.GLOBAL_OUTLIER)
    plain = fit(fewer, offsets, laid_by, ["shift", "affine"] if model == "auto" else [model], spacing_px)
    enough = plain.typical_error_px <= _ENOUGH_PX * pixel_px and fewer.kept.sum() >= _MOST_POINTS * len(kept)
    if enough or model != "auto":
        return plain
    local = fit(matches, offsets, laid_by, ["shift", "affine", "smooth"], spacing_px)
    return local if local.mapping.correction.name == "smooth" else plain


def fit(
    matches: Matches, offsets: Offsets, laid_by: Mapping, kinds: Sequence[ModelName], spacing_px: float
) -> Fit:
    """Choose and fit a correction of one of the `kinds` to the kept matches. Raises CannotFit."""
    kept = matches.kept
    # A held-out block is a template wide, or its points would share their pixels with those that predict them.
    block_px = max(float(np.median(matches.template_px[kept])), 2 * spacing_px) if kept.any() else spacing_px
    choice = choose(offsets[kept], kinds, spacing_px, block_px)
    held_out = np.full_like(offsets.shift, np.nan)
    held_out[kept] = choice.held_out
    found = offsets.at + offsets.shift
    return Fit(
        matches=matches,
        mapping=laid_by.with_correction(choice.correction),
        image_px=laid_by.from_frame(found),
        before=offsets.shift,
        residual=found - corrected(choice.correction, offsets.at),
        held_out=held_out,
        scores=choice.scores,
    )
