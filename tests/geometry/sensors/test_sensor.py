"""What every sensor promises."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.sensor_oracles import scattered, surroundings
from tests.support.simulated_sensors import SimulatedRadar, synthetic_rpc, write_sentinel1
from tests.support.stored_models import read_raw
from tilereg.errors import InputError
from tilereg.io.products import open_product

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module", params=["rpc", "ground range", "slant range"])
def sensor(request, tmp_path_factory):
    """600 × 500 pixels, across the antimeridian."""
    if request.param == "rpc":
        return synthetic_rpc(600, 500, lon=179.999, lat=-17)
    radar = SimulatedRadar(lon=179.999, lat=-17, ground_range=request.param == "ground range")
    return open_product(write_sentinel1(tmp_path_factory.mktemp("radar"), radar, mode="S3")).sensor


@given(st.floats(-2000, 2600), st.floats(-2000, 2500), st.floats(-400, 5000))
def test_pixels_return_from_the_ground(sensor, column, row, height_m):
    pixel = np.array([[column, row]])
    assert np.abs(sensor.to_pixel(sensor.to_ground(pixel, height_m), height_m) - pixel).max() < 1e-4


def test_longitudes_wrap_at_the_antimeridian(sensor):
    pixels, heights_m = scattered(600, 500)
    lon_lat = sensor.to_ground(pixels, heights_m)
    assert -180 <= lon_lat[:, 0].min() < -179.9 and 179.9 < lon_lat[:, 0].max() <= 180
    lon_lat[:, 0] %= 360
    assert np.abs(sensor.to_pixel(lon_lat, heights_m) - pixels).max() < 1e-4


@pytest.mark.parametrize("reach_deg", [1, 12, 180])
def test_distant_ground_is_nowhere_in_the_image(sensor, reach_deg):
    lon_lat = surroundings(180, -17, reach_deg)
    distant = (np.abs(lon_lat - (180, -17)).max(axis=1) > 1.5) & (np.abs(lon_lat[:, 1]) <= 90)
    pixels = sensor.to_pixel(lon_lat, 0.0)
    assert np.isnan(pixels[distant]).all()
    inside = ((pixels > 0) & (pixels < (600, 500))).all(axis=1)
    assert np.abs(lon_lat[inside] - (180, -17)).max() < 0.1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_values_give_nan_and_spare_the_rest(sensor, bad):
    heights_m = np.array([0, 0, 0, bad])
    for convert, (x, y) in (sensor.to_pixel, (180, -17)), (sensor.to_ground, (300, 250)):
        result = convert(np.array([[x, y], [bad, y], [x, bad], [x, y]]), heights_m)
        assert np.isfinite(result[0]).all() and np.isnan(result[1:]).all()
        assert convert(np.empty((0, 2)), np.empty(0)).shape == (0, 2)


def test_json_and_pickle_keep_the_whole_model(sensor, tmp_path):
    stored = json.loads(json.dumps(sensor.to_dict()))
    assert stored == sensor.to_dict()
    assert read_raw(tmp_path, sensor=stored).sensor == sensor == pickle.loads(pickle.dumps(sensor))
    assert len(pickle.dumps(sensor)) < 4000


def test_a_damaged_stored_model_is_refused(sensor, tmp_path):
    stored = sensor.to_dict()
    for key in stored.keys() - {"side_looking_radar", "bistatic_reference_m"}:
        for damaged in {name: stored[name] for name in stored.keys() - {key}}, stored | {key: "text"}:
            with pytest.raises(InputError, match=r"damaged.*moving\.sensor"):
                read_raw(tmp_path, sensor=damaged)


def test_a_cubic_that_turns_back_does_not_reach_the_image_again():
    # L − 0.3 L³ is zero again at L = 1.83.
    numerator = np.zeros(20)
    numerator[[1, 11]] = 1, -0.3
    rpc = replace(synthetic_rpc(), column_numerator=tuple(numerator))
    lon_lat = np.array([[rpc.lon_offset + share * rpc.lon_scale, rpc.lat_offset] for share in (0.5, 1.83)])
    assert np.isnan(rpc.to_pixel(lon_lat, 500.0)).all(axis=1).tolist() == [False, True]
