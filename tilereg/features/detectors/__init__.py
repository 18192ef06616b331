"""Corner detectors, and the table from which the `detector` setting chooses."""

from collections.abc import Callable
from dataclasses import dataclass

from tilereg.features.detectors.harris import Corners, detect_harris, detect_moment_harris
from tilereg.features.detectors.mmpc import detect_mmpc
from tilereg.features.detectors.sar_harris import SAR_HARRIS_HALO_PX, detect_sar_harris
from tilereg.features.tile_features import TileFeatures


@dataclass(frozen=True)
class Detector:
    detect: Callable[[TileFeatures], Corners]
    halo_px: int
    """What it needs around a tile."""
    by_blocks: bool = False
    """Whether each block of an image gives an equal number of keypoints, whatever their strength."""


DETECTORS = {
    "mmpc": Detector(detect_mmpc, halo_px=12, by_blocks=True),
    "moment-harris": Detector(detect_moment_harris, halo_px=12),
    "harris": Detector(detect_harris, halo_px=12),
    "sar-harris": Detector(detect_sar_harris, SAR_HARRIS_HALO_PX),
}
