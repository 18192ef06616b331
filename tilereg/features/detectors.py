"""The detectors that a setting can name."""

from typing import Protocol

from tilereg.features.analysis import Analysis
from tilereg.features.gaps import fill_gaps
from tilereg.features.harris import Corners, harris_response, peaks
from tilereg.features.mmpc import mmpc_harris
from tilereg.features.moment_harris import detect_moment_harris
from tilereg.features.sar_harris import sar_harris


class Detector(Protocol):
    def __call__(self, tile: Analysis, /) -> Corners: ...


def detect_mmpc(tile: Analysis) -> Corners:
    return mmpc_harris(tile.phase.edge, tile.phase.corner, tile.usable)


def detect_harris(tile: Analysis) -> Corners:
    """Template matching keeps the strongest corner of each cell, which makes this block Harris."""
    return peaks(harris_response(fill_gaps(tile.image)), tile.usable)


def detect_sar_harris(tile: Analysis) -> Corners:
    return sar_harris(tile.amplitude, tile.usable)


DETECTORS: dict[str, Detector] = {
    "mmpc": detect_mmpc,
    "moment-harris": detect_moment_harris,
    "harris": detect_harris,
    "sar-harris": detect_sar_harris,
}
