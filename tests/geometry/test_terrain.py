from dataclasses import dataclass

import numpy as np
import pytest

from tests.support.sensor_oracles import scattered, surroundings
from tests.support.simulated_sensors import SimulatedRadar, synthetic_rpc, write_sentinel1
from tilereg.geometry.terrain import ConstantHeight, intersect
from tilereg.io.products import open_product

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@dataclass
class Ridges:
    """Ridges 1 km apart, known only within `reach_deg` of the scene's centre."""

    base_m: float
    amplitude_m: float
    reach_deg: float = 1.0

    def heights(self, lon_lat):
        heights_m = self.base_m + self.amplitude_m * np.sin(500 * lon_lat[:, 0] + 100 * lon_lat[:, 1])
        return np.where(np.abs(lon_lat - (12.5, 42)).max(axis=1) <= self.reach_deg, heights_m, np.nan)


@pytest.fixture(scope="module", params=["optical", "radar"])
def sensor(request, tmp_path_factory):
    if request.param == "optical":
        return synthetic_rpc(lean=0.7)
    return open_product(write_sentinel1(tmp_path_factory.mktemp("radar"), SimulatedRadar())).sensor


def test_rays_meet_ground_that_is_steeper_than_they_are(sensor):
    terrain = Ridges(1500, 600)
    pixels, _ = scattered(600, 500, count=2000)
    lon_lat = intersect(sensor, terrain, pixels)
    assert np.abs(sensor.to_pixel(lon_lat, terrain.heights(lon_lat)) - pixels).max() < 1e-3


def test_a_small_high_dem_is_found_right_to_its_edges(sensor):
    terrain = Ridges(2620, 40, reach_deg=0.003)
    # Out to a metre from the edges, but for the four very corners, which a ray all but misses.
    lon_lat = np.delete(surroundings(12.5, 42, 0.00299, count=30), [0, 29, 870, 899], axis=0)
    pixels = sensor.to_pixel(lon_lat, terrain.heights(lon_lat))
    assert np.abs(intersect(sensor, terrain, pixels) - lon_lat).max() < 1e-7


def test_rays_that_miss_the_dem_give_nan(sensor):
    lon_lat = np.array([[12.5, 42], [12.5, 42.02], [12.5035, 42], [np.nan, 42]])
    found = intersect(sensor, Ridges(100, 0, reach_deg=0.003), sensor.to_pixel(lon_lat, 100.0))
    assert found[0] == pytest.approx(lon_lat[0]) and np.isnan(found[1:]).all()


def test_a_constant_height_needs_no_search(sensor):
    terrain, lon_lat = ConstantHeight(300), np.array([[12.51, 42.01], [np.nan, np.nan]])
    found = intersect(sensor, terrain, sensor.to_pixel(lon_lat, 300.0))
    np.testing.assert_allclose(found, lon_lat, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(terrain.heights(lon_lat), [300, np.nan])
