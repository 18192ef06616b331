"""Repeatability of four detectors under a gain that varies by column, and under simulated speckle.

It is 2·pairs / (points in A + points in B), over each image's 600 strongest points, a pair being within
2 px. A and B are copies of one optical image, so the truth is exact.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

from benchmarks.papers.pairs import read_grey, toned
from tilereg.arrays import Image, Points
from tilereg.features.detectors.harris import detect_moment_harris, harris_response, peaks
from tilereg.features.detectors.mmpc import detect_mmpc
from tilereg.features.detectors.sar_harris import sar_harris
from tilereg.features.log_gabor import FAST_BANK, FilterBank
from tilereg.features.tile_features import TileFeatures

_IMAGES = {"1 m": "gaofen3/optical.tif", "10 m": "sentinel/san_antonio/optical.tif"}
_SIDE_PX, _BORDER_PX, _POINTS, _PAIR_PX = 1000, 16, 600, 2.0
# The 1 m image has a border of zeros, whose edge would be its strongest feature.
_INSET_PX = 46
_GAINS, _LOOKS, _DRAWS = (0.2, 1.0), (10, 5, 1), 2
# In standard deviations of the image.
_OPTICAL_NOISE = 0.05


def compare(data: Path) -> pd.DataFrame:
    """Percent, for each image, detector and change."""
    records, random = [], np.random.default_rng(0)
    for name, path in _IMAGES.items():
        image = np.maximum(read_grey(data / path, _INSET_PX + _SIDE_PX)[_INSET_PX:, _INSET_PX:], 1)
        noisy = np.maximum(image + random.normal(0, _OPTICAL_NOISE * image.std(), image.shape), 1)
        clean_points, noisy_points = _detect(image), _detect(noisy)
        for change, changed in _changes(image, random):
            first = clean_points if change == "gain" else noisy_points
            for detector, second in _detect(changed).items():
                records.append((name, detector, change, 100 * repeatability(first[detector], second)))
    table = pd.DataFrame(records, columns=["image", "detector", "change", "percent"])
    return table.pivot_table("percent", ["image", "detector"], "change", sort=False).round(1)


def repeatability(first: Points, second: Points) -> float:
    """No point counts in two pairs."""
    partners = maximum_bipartite_matching(csr_array(cdist(first, second) <= _PAIR_PX))
    return 2 * np.sum(partners >= 0) / (len(first) + len(second))


def _changes(image: Image, random: np.random.Generator) -> Iterator[tuple[str, Image]]:
    yield "gain", image * np.linspace(*_GAINS, image.shape[1])
    for looks in _LOOKS:
        for _ in range(_DRAWS):
            yield f"speckle, L = {looks}", image * np.sqrt(random.gamma(looks, 1 / looks, image.shape))


def _detect(image: Image) -> dict[str, Points]:
    """The first four see the grey values, as in the paper. The last two see them toned, as in tilereg."""
    image = image.astype(np.float32)
    papers = TileFeatures(image / image.std(), FilterBank())
    default = TileFeatures(toned(image)[0], FAST_BANK)
    inner = np.pad(np.ones(np.subtract(image.shape, 2 * _BORDER_PX), bool), _BORDER_PX)
    found = {
        "MMPC-Harris": detect_mmpc(papers),
        "m+M-Harris": detect_moment_harris(papers),
        "SAR-Harris": sar_harris(image, inner),
        "Harris": peaks(harris_response(papers.image), inner),
        "MMPC-Harris, toned, default filters": detect_mmpc(default),
        "Harris, toned": peaks(harris_response(default.image), inner),
    }
    strongest = {}
    for name, corners in found.items():
        corners = corners[inner[*corners.positions.astype(int).T[::-1]]]
        strongest[name] = corners.positions[np.argsort(-corners.strength)[:_POINTS]]
    return strongest
