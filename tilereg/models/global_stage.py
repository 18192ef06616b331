"""From one level's merged matches to a correction."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Points
from tilereg.matching.matches import Matches, Status
from tilereg.models.correction import Offsets, corrected
from tilereg.models.gross_errors import global_outliers, local_outliers
from tilereg.models.mapping import Mapping
from tilereg.models.selection import choose
from tilereg.settings import ModelName

# In the matched level's pixels. No match is better than the floor, whatever its peak says.
_SIGMA_FLOOR_PX = 0.1
_LEAST_GLOBAL_LIMIT_PX = 3
# In the finest level's pixels: relief moves true matches this far from one affine model.
_RELIEF_PX = 16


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


def screen(matches: Matches, laid_by: Mapping, pixel_px: int, finest_px: int) -> tuple[Matches, Offsets]:
    """Mark the gross errors. `laid_by` is the mapping through which the moving image was matched."""
    at = laid_by.in_frame(matches.source)
    found = corrected(laid_by.correction, laid_by.in_frame(matches.target))
    offsets = Offsets(at, found - at, 1 / (matches.sigma_px**2 + (_SIGMA_FLOOR_PX * pixel_px) ** 2))
    matches = matches.rejecting(matches.kept & ~np.isfinite(offsets.shift).all(axis=1), Status.NO_DATA)

    kept = np.flatnonzero(matches.kept)
    limit = max(_LEAST_GLOBAL_LIMIT_PX * pixel_px, _RELIEF_PX * finest_px)
    matches = matches.rejecting(kept[global_outliers(offsets[kept], pixel_px, limit)], Status.GLOBAL_OUTLIER)
    kept = np.flatnonzero(matches.kept)
    return matches.rejecting(kept[local_outliers(offsets[kept], pixel_px)], Status.LOCAL_OUTLIER), offsets


def fit(matches: Matches, offsets: Offsets, laid_by: Mapping, model: ModelName, spacing_px: float) -> Fit:
    """Choose and fit a correction to the kept matches. Raises CannotFit."""
    kept = matches.kept
    # A held-out block is a template wide, or its points would share their pixels with those that predict them.
    block_px = max(float(np.median(matches.template_px[kept])), 2 * spacing_px) if kept.any() else spacing_px
    choice = choose(offsets[kept], model, spacing_px, block_px)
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
