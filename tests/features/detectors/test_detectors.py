import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tests.support.scenes import optical, texture
from tilereg.features.detectors.harris import Corners, harris_response, strongest_per_cell
from tilereg.features.detectors.mmpc import mmpc_harris
from tilereg.features.log_gabor import FilterBank
from tilereg.features.phase import phase_features


def plain_harris(image):
    dy, dx = (2 * slope for slope in np.gradient(image.astype(float)))
    xx, xy, yy = (ndimage.gaussian_filter(p, 1.5, radius=3) for p in (dx * dx, dx * dy, dy * dy))
    return xx * yy - xy**2 - 0.04 * (xx + yy) ** 2


def test_harris_gives_the_formula():
    image = texture(60, 70)
    np.testing.assert_allclose(harris_response(image)[5:-5, 5:-5], plain_harris(image)[5:-5, 5:-5], atol=1e-4)


def test_mmpc_keeps_the_mean_of_what_three_maps_find():
    phase = phase_features(optical()[0, :200, :200].astype("float32"), FilterBank())
    usable = np.pad(np.ones((180, 180), bool), 10)
    peaks = []
    for k in (-1, -0.5, 0, 0.5, 1):
        response = plain_harris((1 + k) / 2 * phase.edge + (1 - k) / 2 * phase.corner)
        is_peak = (response == ndimage.maximum_filter(response, 5)) & (response > 0) & usable
        peaks.extend(np.argwhere(is_peak)[:, ::-1])
    peaks = np.array(peaks)
    drawn = np.zeros((200, 200), bool)
    drawn[peaks[:, 1], peaks[:, 0]] = True
    groups = ndimage.label(drawn, np.ones((3, 3)))[0][peaks[:, 1], peaks[:, 0]]
    expected = [peaks[groups == g].mean(0) + 0.5 for g in np.unique(groups) if np.sum(groups == g) >= 3]

    found = mmpc_harris(phase.edge, phase.corner, usable).positions

    assert len(expected) > 100 and abs(len(found) - len(expected)) <= 0.02 * len(expected)
    assert np.mean(KDTree(found).query(expected)[0] < 1e-6) > 0.97


def test_each_cell_keeps_its_strongest_inner_corner():
    random = np.random.default_rng(0)
    corners = Corners(random.uniform(-100, 100, (3000, 2)), random.random(3000))
    kept = strongest_per_cell(corners, 40)
    inner = corners[((corners.positions % 40 >= 5) & (corners.positions % 40 <= 35)).all(1)]
    best = {}
    for cell, strength in zip(map(tuple, inner.positions // 40), inner.strength, strict=True):
        best[cell] = max(best.get(cell, 0), strength)
    assert sorted(kept.strength) == sorted(best.values())
