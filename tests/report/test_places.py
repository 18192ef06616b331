import numpy as np
import pytest

from tilereg.geometry.window import Window
from tilereg.report import places


@pytest.mark.parametrize("pixel_size", [1, 3])
def test_the_places_are_where_the_error_is_least_and_greatest(pixel_size):
    area = Window(500, 200, 3500, 2200).enlarged(pixel_size)
    at, low, high = area.lattice(60), np.array([1000, 700]) * pixel_size, np.array([3000, 1700]) * pixel_size
    bumps = [np.exp(-np.sum((at - centre) ** 2, axis=1) / (200 * pixel_size) ** 2) for centre in (low, high)]
    error = 1 - bumps[0] + bumps[1]
    best, typical, worst = places.by_error(at, error, area, pixel_size)
    assert best.window.contains(low) and worst.window.contains(high)
    assert typical.error_px == pytest.approx(1, abs=0.01)
    assert worst.error_px == pytest.approx(np.sqrt(np.mean(error[worst.window.contains(at)] ** 2)))


def test_a_small_image_is_one_place():
    area = Window(0, 0, 128, 128)
    (place,) = places.by_error(area.lattice(5), np.ones(25), area, 1)
    assert (place.name, place.window) == ("The overlap", area)
