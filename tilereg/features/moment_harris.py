"""The m+M-Harris detector of the HOSMI paper."""

import cv2

from tilereg.features.analysis import Analysis
from tilereg.features.harris import Corners, harris_response, peaks

# The paper asks for "suitable" smoothing and gives no width.
_SMOOTHING_SIGMA_PX = 1.0


def detect_moment_harris(tile: Analysis) -> Corners:
    """Run Harris on the smoothed sum of the phase congruency moments, which marks both edges and corners."""
    moments = cv2.GaussianBlur(tile.phase.edge + tile.phase.corner, (0, 0), _SMOOTHING_SIGMA_PX)
    return peaks(harris_response(moments), tile.usable)
