"""Repeatability of four detectors under a gain that varies by column, and under simulated speckle.

It is 2·pairs / (points in A + points in B), over about 600 points an image, a pair being within
2 px. A and B are copies of one optical image, so the truth is exact.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

from benchmarks.papers.as_published import DETECTORS, keypoints, paper_features
from benchmarks.papers.pairs import read_grey
from tilereg.arrays import Image, Points
from tilereg.caching import cached_property
from tilereg.features.detectors.mmpc import detect_mmpc
from tilereg.features.phase import PhaseFeatures, phase_features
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
    """The paper's four, and then MMPC-Harris over the whole image, to show what the threshold and blocks do."""
    papers = paper_features(image)
    found = {name: detect(papers, _POINTS, _BORDER_PX) for name, detect in DETECTORS.items()}
    variants = {
        "MMPC-Harris, no blocks": papers,
        "MMPC-Harris, no blocks or threshold": _NoThreshold(papers.image, papers.bank),
        "MMPC-Harris, no blocks, amplitude floor": TileFeatures(papers.image, papers.bank),
    }
    return found | {
        name: keypoints(detect_mmpc, tile, _POINTS, _BORDER_PX) for name, tile in variants.items()
    }


class _NoThreshold(TileFeatures):
    @cached_property
    def phase(self) -> PhaseFeatures:
        return phase_features(self.image, self.bank)
