"""Real optical/SAR pairs, aligned by a truth that no matcher under test had a part in.

The Sentinel chips are aligned by their georeferencing, to about 0.5 and 1 px. The landmark pairs are aligned
by a homography through their authors' 20 points, which are good to 1-4 px. So a match can be judged right
or wrong, but not its sub-pixel accuracy.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning

import tilereg
from tilereg.arrays import Array, Image, Points
from tilereg.features.tone import Tone
from tilereg.io.points.control_points import read_control_points
from tilereg.workflows.demo.simulation import pixel_centres

RADIUS_PX = 10
SHIFT_PX = (3, -2)
"""Where the optical image's ground lies in the SAR image: off centre, so that no bias to zero pays."""
_CHIP_TOLERANCE_PX, _LANDMARK_TOLERANCE_PX = 2.0, 3.0
_VARIED_SIDE_PX = 768


@dataclass(frozen=True)
class Pair:
    """Toned images. The SAR image has `RADIUS_PX` more on each side, as a moving tile does."""

    name: str
    optical: Image
    sar: Image
    optical_tone: Tone
    sar_tone: Tone
    tolerance_px: float

    def correct(self, offsets_px: Points) -> Array:
        return np.hypot(*(offsets_px - SHIFT_PX).T) <= self.tolerance_px


def read_grey(path: Path, side_px: int | None = None) -> Image:
    """The mean of the bands, over all of the image or over its first `side_px` rows and columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(path) as file:
            bands = file.read(window=((0, side_px),) * 2 if side_px else None, masked=True)
    return bands.astype(np.float32).filled(np.nan).mean(axis=0)


def toned(image: Image) -> tuple[Image, Tone]:
    tone = Tone.of(image[np.isfinite(image)])
    return tone(image.astype(np.float32)), tone


def aligned_pairs(data: Path) -> Iterator[Pair]:
    for name in ("france", "spain"):
        optical, sar = (read_grey(data / "chips" / name / f"{kind}.tif") for kind in ("optical", "sar"))
        yield _pair(name, optical, sar, _CHIP_TOLERANCE_PX)
    for name in ("SO1", "SO2", "SO4"):
        folder = data / "landmarks" / name
        points = read_control_points(folder / "points.csv")
        optical, sar = read_grey(folder / "reference.png"), read_grey(folder / "moving.png")
        # The optical image is the one resampled, so that the speckle stays as it is.
        homography, _ = cv2.findHomography(points.reference - 0.5, points.moving - 0.5)
        laid = cv2.warpPerspective(optical, homography, sar.shape[::-1], borderValue=np.nan)
        yield _pair(name, laid, sar, _LANDMARK_TOLERANCE_PX)


def varied_pairs(data: Path) -> Iterator[Pair]:
    """The middle of each pair of other sensors. These have no truth, so tilereg's default aligns them."""
    for case in sorted(data.glob("varied/*")):
        optical, sar = read_grey(case / "optical.tif"), read_grey(case / "sar.tif")
        to_optical = tilereg.register(case / "sar.tif", case / "optical.tif").transform
        left, top = corner = np.maximum(np.subtract(sar.shape[::-1], _VARIED_SIDE_PX) // 2, 0)
        sar = sar[top : top + _VARIED_SIDE_PX, left : left + _VARIED_SIDE_PX]
        shown = (
            to_optical(pixel_centres(*sar.shape[::-1]).reshape(-1, 2) + corner).reshape(*sar.shape, 2) - 0.5
        )
        laid = cv2.remap(optical, shown.astype(np.float32), None, cv2.INTER_LINEAR, borderValue=np.nan)
        yield _pair(case.name, laid, sar, _LANDMARK_TOLERANCE_PX)


def _pair(name: str, optical: Image, sar: Image, tolerance_px: float) -> Pair:
    left, top = (RADIUS_PX + shift for shift in SHIFT_PX)
    height, width = (size - 2 * RADIUS_PX for size in sar.shape)
    inner = optical[top : top + height, left : left + width]
    (optical, optical_tone), (sar, sar_tone) = toned(inner), toned(sar)
    return Pair(name, optical, sar, optical_tone, sar_tone, tolerance_px)
