"""The default matcher's last pass over one tile, with no model to remove gross errors afterwards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilereg.arrays import Image, Points
from tilereg.features.detectors.harris import strongest_per_cell
from tilereg.features.log_gabor import FAST_BANK, FilterBank
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.matches import Matches
from tilereg.matching.method import PATCH_CELLS, PATCH_PX, Method
from tilereg.matching.patches import correlate_patches
from tilereg.matching.template import match_templates

_HALO_PX, _SPACING_PX, _GOAL_PX = 12, 32, 0.15
GROWING_PX = tuple(np.geomspace(96, 256, 4).tolist())


def match(
    optical: Image,
    sar: Image,
    seeds: Points | None = None,
    sizes_px: Sequence[float] = GROWING_PX,
    bank: FilterBank = FAST_BANK,
) -> Matches:
    """Match at `seeds`, or at the detector's points. All positions are in the optical image's pixels.

    The search reaches as far as the SAR image is larger on each side.
    """
    method, radius_px = Method(bank=bank), (len(sar) - len(optical)) // 2
    reference, moving = TileFeatures(optical, method.bank), TileFeatures(sar, method.bank)
    if seeds is None:
        seeds = strongest_per_cell(method.detect(reference), _SPACING_PX).positions
    descriptors = method.describe([reference, moving])
    scores = correlate_patches(*descriptors, _HALO_PX, radius_px, PATCH_CELLS)
    matches = match_templates(scores, PATCH_PX, seeds - _HALO_PX, sizes_px, _GOAL_PX)
    return replace(matches, source=seeds, target=matches.target + _HALO_PX)
