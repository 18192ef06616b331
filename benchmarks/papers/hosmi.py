"""Correct matches and their RMSE on real pairs: HOSMI beside OpenCV's SIFT, and HOSMI after each of four detectors."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.papers.as_published import DETECTORS, paper_features
from tilereg.arrays import Array, Image, Points
from tilereg.features.log_gabor import FilterBank
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.alignment.pyramid import resampled
from tilereg.matching.consensus import Consensus
from tilereg.matching.keypoints import match_keypoints

POINTS = 1000  # In the HOSMI paper.
DETECTOR_POINTS = 1200  # In the MMPC-Harris paper.
CORRECT_PX = 3.0
LEAST_CORRECT = 4
"""Below this the paper calls a pair failed."""
_CONSENSUS = Consensus(CORRECT_PX)
_SIFT_RATIO = 0.9

Matcher = Callable[[Image, Image], Points]
"""Returns the displacements of the matches that it keeps."""


def compare(data: Path) -> pd.DataFrame:
    cases = [*sorted(data.glob("landmarks/*/points.csv")), *sorted(data.glob("rotated/*/points.csv"))]
    return _table(cases, {"HOSMI": partial(_hosmi, "m+M-Harris", POINTS), "SIFT": _sift})


def compare_detectors(data: Path) -> pd.DataFrame:
    cases = sorted(data.glob("landmarks/*/points.csv"))
    return _table(cases, {name: partial(_hosmi, name, DETECTOR_POINTS) for name in DETECTORS})


def _table(landmarks: list[Path], methods: dict[str, Matcher]) -> pd.DataFrame:
    """Return, for each set of pairs and each method, the pairs matched and the medians over those.

    The paper's pairs differ by little more than a shift, so the moving image is first laid on the reference
    by the affine fit to the pair's landmarks. All methods search the whole image, and
    end with the same consensus. A kept match is correct within 3 px of that fit; `rmse_px` is over those.
    """
    rows = []
    for case in (path.parent for path in landmarks):
        pair, folder = _aligned_by_landmarks(case), case.parent.name
        kind = "SAR" if folder == "rotated" or case.name.startswith("SO") else "other"
        for method, match in methods.items():
            errors = np.hypot(*match(*pair).T)
            correct = errors[errors <= CORRECT_PX]
            rmse = np.sqrt(np.mean(correct**2)) if len(correct) >= LEAST_CORRECT else np.nan
            rows.append((f"{folder}, {kind}", method, len(correct), rmse))
    table = pd.DataFrame(rows, columns=["set", "method", "correct", "rmse_px"])
    table["correct"] = table.correct.where(table.rmse_px.notna())
    return table.groupby(["set", "method"]).agg(
        pairs=("correct", "size"),
        matched=("correct", "count"),
        correct=("correct", "median"),
        rmse_px=("rmse_px", "median"),
    )


def read_picture(case: Path, role: str) -> Image:
    """Read a pair's picture as grey, with NaN for the zeros that reach its border."""
    grey = cv2.imread(str(next(case.glob(f"{role}.*"))), cv2.IMREAD_GRAYSCALE)
    return np.where(ndimage.binary_fill_holes(grey > 0), grey, np.nan).astype(np.float32)


def _aligned_by_landmarks(case: Path) -> tuple[Image, Image]:
    points = np.loadtxt(case / "points.csv", delimiter=",", skiprows=1)
    matrix = np.linalg.lstsq(np.c_[points[:, :2], np.ones(len(points))], points[:, 2:], rcond=None)[0].T
    reference, moving = read_picture(case, "reference"), read_picture(case, "moving")
    framed = np.pad(moving, 1, constant_values=np.nan)
    matrix[:, 2] += 1
    return reference, resampled(framed, matrix, reference.shape, cv2.BORDER_REPLICATE)


def _hosmi(detector: str, count: int, reference: Image, moving: Image) -> Points:
    choose = partial(DETECTORS[detector], count=count)
    matches = match_keypoints(paper_features(reference), paper_features(moving), choose, _CONSENSUS)
    return (matches.target - matches.source)[matches.kept]


def _sift(reference: Image, moving: Image) -> Points:
    (source, ours), (target, theirs) = _sift_points(reference), _sift_points(moving)
    if not len(source) or len(target) < 2:
        return np.empty((0, 2))
    pairs = cv2.BFMatcher().knnMatch(ours, theirs, k=2)
    ratio = np.array([first.distance / max(second.distance, 1e-9) for first, second in pairs])
    target, clear = target[[first.trainIdx for first, _ in pairs]], ratio <= _SIFT_RATIO
    agreeing, _ = _CONSENSUS.find(source[clear], target[clear], ratio[clear])
    return (target - source)[clear][agreeing]


def _sift_points(image: Image) -> tuple[Points, Array]:
    usable = TileFeatures(image, FilterBank()).usable.astype(np.uint8)
    points, descriptors = cv2.SIFT.create(POINTS).detectAndCompute(
        np.nan_to_num(image).astype(np.uint8), usable
    )
    return np.reshape([point.pt for point in points], (-1, 2)), descriptors
