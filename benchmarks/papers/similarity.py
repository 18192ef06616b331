"""Correct-match rate against template size (Ye, Hao and Cao 2017, figure 7).

Every measure gets the same square templates at the same points, a search of ±10 px, and no rejection: its
highest score is its answer. `pairs` says what the truth is worth.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from benchmarks.papers.as_published import paper_features
from benchmarks.papers.baselines import mutual_information, ncc, tone_mapping
from benchmarks.papers.pairs import RADIUS_PX, Pair, aligned_pairs
from tilereg.arrays import Array, Image
from tilereg.features.descriptors.edge_strength import roa_strength, sobel_strength, strength_descriptor
from tilereg.features.descriptors.hopc import CELL_PX, Descriptor, describe_hopc
from tilereg.features.detectors.harris import harris_response, peaks, strongest_per_block
from tilereg.features.gaps import fill_gaps
from tilereg.features.log_gabor import FAST_BANK
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.patches import correlate_patches

SIZES_PX = (24, 48, 72, 96, 120)
_BLOCKS = 10  # Along each side.
_POINTS_PER_BLOCK = 2  # The paper's 200 in all.
_PATCH_CELLS = 4
_STEP_PX = _PATCH_CELLS * CELL_PX

Surface = Callable[[int, int, int], Array]
"""(left, top, size) of a template → its score at each offset."""


def compare(data: Path) -> pd.DataFrame:
    """Percent correct: the mean of the pairs for each size, then each pair at the largest size."""
    records = []
    for pair in aligned_pairs(data):
        centres = _centres(pair)
        for measure, surface in _measures(pair).items():
            for size in SIZES_PX:
                best = np.array([surface(left, top, size).argmax() for left, top in centres - size // 2])
                offsets = np.column_stack(np.divmod(best, 2 * RADIUS_PX + 1)[::-1]) - RADIUS_PX
                records.append((measure, pair.name, size, 100 * pair.correct(offsets).mean()))
    rates = pd.DataFrame(records, columns=["measure", "pair", "size_px", "correct"])
    by_size = rates.pivot_table("correct", "measure", "size_px", sort=False).add_suffix(" px")
    by_pair = rates[rates.size_px == SIZES_PX[-1]].pivot_table("correct", "measure", "pair", sort=False)
    return by_size.join(by_pair).round(1)


def _centres(pair: Pair) -> Array:
    """Block Harris points of the optical image, moved to the nearest corner of a patch."""
    reach = SIZES_PX[-1] // 2 + 2 * _STEP_PX
    inner = RADIUS_PX, -RADIUS_PX
    valid = np.isfinite(pair.optical + pair.sar[slice(*inner), slice(*inner)]).astype(np.uint8)
    box = np.ones((2 * reach + 1,) * 2, np.uint8)
    room = cv2.erode(valid, box, borderType=cv2.BORDER_CONSTANT, borderValue=0).astype(bool)
    corners = peaks(harris_response(fill_gaps(pair.optical_tone.amplitude(pair.optical))), room)
    first, span = corners.positions.min(axis=0), np.ptp(corners.positions, axis=0) + 1
    chosen = strongest_per_block(corners.moved(-first), span / _BLOCKS, _POINTS_PER_BLOCK).moved(first)
    return np.unique(np.round(chosen.positions / _STEP_PX).astype(int) * _STEP_PX, axis=0)


def _measures(pair: Pair) -> dict[str, Surface]:
    """The papers' measures see grey values, and tilereg's see them toned."""
    greys = pair.optical_tone.amplitude(pair.optical), pair.sar_tone.amplitude(pair.sar)
    images = [fill_gaps(grey / np.nanstd(grey)) for grey in greys]
    default = [TileFeatures(image, FAST_BANK) for image in (pair.optical, pair.sar)]
    strengths = sobel_strength(pair.optical), roa_strength(greys[1])
    local = [
        strength_descriptor(strength, tile.usable) for strength, tile in zip(strengths, default, strict=True)
    ]
    return {
        "HOPC, tilereg's": _from_patches(*map(describe_hopc, default)),
        "HOPC, the paper's": _from_patches(*(describe_hopc(paper_features(grey)) for grey in greys)),
        "gradient correlation, local": _from_patches(*local),
        "gradient correlation, one NCC": partial(_from_pixels, ncc, sobel_strength(images[0]), strengths[1]),
        "mutual information": partial(_from_pixels, mutual_information, *images),
        "tone mapping": partial(_from_pixels, tone_mapping, *images),
        "intensity NCC": partial(_from_pixels, ncc, *images),
    }


def _from_pixels(
    measure: Callable[[Image, Image], Array], optical: Image, sar: Image, left: int, top: int, size: int
) -> Array:
    wider = size + 2 * RADIUS_PX
    return measure(optical[top : top + size, left : left + size], sar[top : top + wider, left : left + wider])


def _from_patches(optical: Descriptor, sar: Descriptor) -> Surface:
    surfaces = correlate_patches(optical, sar, _STEP_PX, RADIUS_PX, _PATCH_CELLS).surface

    def surface(left: int, top: int, size: int) -> Array:
        row, column, patches = top // _STEP_PX - 1, left // _STEP_PX - 1, size // _STEP_PX
        return surfaces[row : row + patches, column : column + patches].sum(axis=(0, 1))

    return surface
