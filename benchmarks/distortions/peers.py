"""The peers' tie points, and the best field that smoothing makes of them."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from benchmarks.distortions.cases import CHECK_POINTS, Case
from benchmarks.measure import grey
from tilereg.arrays import Points

_SMOOTHING_PX = 8, 12, 16, 24, 32, 48, 64, 128, 1024
# Its default of 256 px is longer than the finer distortions, but speckle needs large windows.
_AROSICS_WINDOWS_PX = {"clean": 64, "4 looks": 128, "1 look": 256}


@dataclass(frozen=True)
class TiePoints:
    reference_px: Points
    shift_px: Points

    def least_error_px(self, case: Case) -> float:
        """The true error of a Gaussian mean of the shifts, at the width that the truth favours. NaN without any."""
        if not len(self.reference_px):
            return np.nan
        squares = cdist(CHECK_POINTS, self.reference_px, "sqeuclidean")
        return min(
            case.true_error_px(CHECK_POINTS + softmax(-squares / (2 * width**2), axis=1) @ self.shift_px)
            for width in _SMOOTHING_PX
        )


def arosics(cases: list[Case], python: str) -> Iterator[TiePoints]:
    script = Path(__file__).with_name("arosics_points.py")
    jobs = [str(word) for case in cases for word in (case.moving, _AROSICS_WINDOWS_PX[case.noise])]
    # -I keeps this folder and PYTHONPATH off the other interpreter's path.
    subprocess.run([python, "-I", script, cases[0].reference, *jobs], check=True, stdout=sys.stderr)
    for case in cases:
        yield TiePoints(*np.hsplit(np.load(case.moving.with_suffix(".npy")), 2))


def klt(case: Case) -> TiePoints:
    """OpenCV's tracker on Laplacians, which is KARIOS' method, with the sizes of its default configuration."""
    reference, moving = _laplacian(case.reference), _laplacian(case.moving)
    corners = cv2.goodFeaturesToTrack(reference, 20_000, qualityLevel=0.1, minDistance=10, blockSize=15)
    there = cv2.calcOpticalFlowPyrLK(reference, moving, corners, None, winSize=(25, 25))[0]
    back = cv2.calcOpticalFlowPyrLK(moving, reference, there, None, winSize=(25, 25))[0]
    kept = np.abs(back - corners).max(axis=(1, 2)) < 0.1
    return TiePoints(corners[kept, 0] + 0.5, (there - corners)[kept, 0])


def _laplacian(path: Path) -> np.ndarray:
    stretched = cv2.normalize(grey(path), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    return cv2.Laplacian(stretched, cv2.CV_8U, ksize=7)
