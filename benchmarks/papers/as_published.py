"""Phase congruency and the four detectors as the papers set them: on grey values, with Kovesi's noise threshold."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise, product

import numpy as np

from tilereg.arrays import Image, Points
from tilereg.caching import cached_property
from tilereg.features.detectors.harris import Corners, detect_harris, detect_moment_harris
from tilereg.features.detectors.mmpc import detect_mmpc
from tilereg.features.detectors.sar_harris import sar_harris
from tilereg.features.log_gabor import FilterBank
from tilereg.features.phase import PhaseFeatures, noise_thresholds, phase_features
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.keypoints import block_size_px, choose_keypoints

_NOISE_DEVIATIONS = 2.0  # Kovesi's k.
_OVERLAP_PX = 24  # The paper gives none. This is the reach of the filters and of Harris together.


class PaperFeatures(TileFeatures):
    """With a noise threshold from the image itself, in place of tilereg's amplitude floor."""

    @cached_property
    def phase(self) -> PhaseFeatures:
        return phase_features(
            self.image, self.bank, noise_thresholds([self.image], self.bank, _NOISE_DEVIATIONS)
        )


def paper_features(grey: Image) -> PaperFeatures:
    return PaperFeatures((grey / np.nanstd(grey)).astype(np.float32), FilterBank())


def mmpc_by_blocks(tile: TileFeatures) -> Corners:
    """Run MMPC-Harris in overlapping blocks, each with its own phase congruency and so its own threshold."""
    height, width = tile.image.shape
    across, down = (
        np.linspace(0, size, round(size / side) + 1).astype(int)
        for size, side in zip((width, height), block_size_px(tile.image.shape), strict=True)
    )
    found = []
    for (left, right), (top, bottom) in product(pairwise(across), pairwise(down)):
        x, y = max(left - _OVERLAP_PX, 0), max(top - _OVERLAP_PX, 0)
        block = tile.image[y : bottom + _OVERLAP_PX, x : right + _OVERLAP_PX].copy()
        corners = detect_mmpc(PaperFeatures(block, tile.bank)).moved((x, y))
        own = (corners.positions >= (left, top)) & (corners.positions < (right, bottom))
        found.append(corners[own.all(axis=1)])
    return Corners(
        np.concatenate([corners.positions for corners in found]),
        np.concatenate([corners.strength for corners in found]),
    )


def keypoints(
    detect: Callable[[TileFeatures], Corners],
    tile: TileFeatures,
    count: int,
    border_px: int = 0,
    by_blocks: bool = False,
) -> Points:
    """Return about `count` points, none within `border_px` of the image's edge."""
    corners, size_px = detect(tile), np.array(tile.image.shape[::-1])
    inner = (corners.positions >= border_px) & (corners.positions <= size_px - border_px)
    density = count * 1e6 / np.count_nonzero(tile.usable)
    return choose_keypoints(corners[inner.all(axis=1)], tile.usable, density, by_blocks)


DETECTORS = {
    "MMPC-Harris": partial(keypoints, mmpc_by_blocks, by_blocks=True),
    "m+M-Harris": partial(keypoints, detect_moment_harris),
    "SAR-Harris": partial(keypoints, lambda tile: sar_harris(np.maximum(tile.image, 0.01), tile.usable)),
    "Harris": partial(keypoints, detect_harris),
}
"""Each takes `paper_features`, a count and a border."""
