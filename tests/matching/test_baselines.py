"""The benchmark's baselines: a wrong one would flatter HOPC."""

import numpy as np
import pytest
from scipy.stats import entropy

from benchmarks.papers.baselines import mutual_information, tone_mapping
from tilereg.features.detectors.harris import Corners, strongest_per_block

SEARCH = np.random.default_rng(0).uniform(-1, 1, (40, 44)).astype(np.float32)
TEMPLATE = np.sin(2 * SEARCH[3:33, 5:35])


@pytest.mark.parametrize(("top", "left"), [(3, 5), (7, 0)])
def test_scores_follow_their_definitions(top, left):
    template, window = TEMPLATE.ravel(), SEARCH[top : top + 30, left : left + 30].ravel()
    ranges = [(image.min(), image.max()) for image in (TEMPLATE, SEARCH)]
    joint = np.histogram2d(template, window, 32, ranges)[0]
    information = entropy(joint.sum(0)) + entropy(joint.sum(1)) - entropy(joint.ravel())
    assert mutual_information(TEMPLATE, SEARCH)[top, left] == pytest.approx(information, abs=2e-3)

    bends = np.linspace(*ranges[0], 8)[:-1]
    basis = np.c_[np.ones(900), np.maximum(template[:, None] - bends, 0)]
    unexplained = np.linalg.lstsq(basis, window)[1][0] / 900 / window.var()
    assert tone_mapping(TEMPLATE, SEARCH)[top, left] == pytest.approx(1 - unexplained, abs=2e-3)


def test_block_harris_keeps_the_strongest_of_each_block():
    corners = Corners(np.array([[5, 5], [90, 9], [60, 40], [150, 5], [5, 70.0]]), np.array([2, 9, 5, 1, 0.5]))
    assert sorted(strongest_per_block(corners, np.array([100, 50]), 2).strength) == [0.5, 1, 5, 9]
