"""The detectors that a setting can name."""

from typing import Protocol

import cv2

from tilereg.features.detectors.harris import Corners, harris_response, peaks
from tilereg.features.detectors.mmpc import mmpc_harris
from tilereg.features.detectors.sar_harris import sar_harris
from tilereg.features.gaps import fill_gaps
from tilereg.features.tile_features import TileFeatures


class Detector(Protocol):
    def __call__(self, tile: TileFeatures, /) -> Corners: ...


def detect_mmpc(tile: TileFeatures) -> Corners:
    return mmpc_harris(tile.phase.edge, tile.phase.corner, tile.usable)


def detect_harris(tile: TileFeatures) -> Corners:
    """Template matching keeps the strongest corner of each cell, which makes this block Harris."""
    return peaks(harris_response(fill_gaps(tile.image)), tile.usable)


def detect_sar_harris(tile: TileFeatures) -> Corners:
    return sar_harris(tile.amplitude, tile.usable)


# The paper asks for "suitable" smoothing and gives no width.
_SMOOTHING_SIGMA_PX = 1.0


def detect_moment_harris(tile: TileFeatures) -> Corners:
    """Run Harris on the smoothed sum of the phase congruency moments, which marks both edges and corners."""
    moments = cv2.GaussianBlur(tile.phase.edge + tile.phase.corner, (0, 0), _SMOOTHING_SIGMA_PX)
    return peaks(harris_response(moments), tile.usable)


DETECTORS: dict[str, Detector] = {
    "mmpc": detect_mmpc,
    "moment-harris": detect_moment_harris,
    "harris": detect_harris,
    "sar-harris": detect_sar_harris,
}
