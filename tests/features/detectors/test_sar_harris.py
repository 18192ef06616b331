import numpy as np
import pytest

from tilereg.features.detectors.sar_harris import SAR_HARRIS_HALO_PX, roewa_gradients, sar_harris

SPECKLE = np.sqrt(np.random.default_rng(0).gamma(4, 1 / 4, (128, 128))).astype(np.float32)


def corners_of(image):
    return sar_harris(image, np.isfinite(image))


def test_gradients_are_log_ratios_of_exponentially_weighted_means():
    across, down = roewa_gradients(SPECKLE)
    y, x = np.mgrid[-6:7, -6:7]
    weighted = SPECKLE[44:57, 64:77] * np.exp(-(abs(x) + abs(y)) / 2)
    for gradient, axis in ((across, x), (down, y)):
        expected = np.log(weighted[axis > 0].sum() / weighted[axis < 0].sum())
        assert gradient[50, 70] == pytest.approx(expected, abs=1e-5)


def test_a_dark_square_outranks_the_speckle_of_bright_ground():
    scene = np.tile(np.geomspace(1, 1000, 128, dtype=np.float32), (128, 1))
    scene[40:80, 20:60] *= 0.1
    corners = corners_of(scene * SPECKLE)
    strongest = corners.positions[np.argsort(-corners.strength)[:4]]
    for corner in [(20, 40), (60, 40), (20, 80), (60, 80)]:
        assert np.hypot(*(strongest - corner).T).min() < 5


def test_the_halo_is_enough():
    start, stop = 40 - SAR_HARRIS_HALO_PX, 90 + SAR_HARRIS_HALO_PX
    found = corners_of(SPECKLE), corners_of(SPECKLE[start:stop, start:stop].copy()).moved((start, start))
    whole, tile = (each[(abs(each.positions - 65) < 25).all(axis=1)] for each in found)
    assert len(whole.positions) > 5
    np.testing.assert_array_equal(tile.positions, whole.positions)
    np.testing.assert_allclose(tile.strength, whole.strength, rtol=1e-3)


def test_a_gap_makes_no_corner():
    image = np.full((64, 64), 9, np.float32)
    image[20:40, 20:40] = np.nan
    assert corners_of(image).strength.max(initial=0) < 1e-12
