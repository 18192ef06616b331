import numpy as np
import pytest

from tests.support.sensor_oracles import scattered
from tests.support.simulated_sensors import EARTH_FIXED, SimulatedRadar, write_iceye, write_sentinel1
from tilereg.geometry.ellipsoid import to_earth_fixed, to_geodetic
from tilereg.geometry.sensors.orbit import Orbit
from tilereg.geometry.sensors.range_axis import GroundRange
from tilereg.io.products import open_product


def test_earth_fixed_coordinates_agree_with_proj():
    lon, lat, height_m = np.random.default_rng(0).uniform((-180, -90, -500), (180, 90, 9000), (500, 3)).T
    theirs = np.array(EARTH_FIXED.transform(lon, lat, height_m))
    assert np.abs(to_earth_fixed(np.c_[lon, lat], height_m) - theirs).max() < 1e-6
    lon_lat, found_m = to_geodetic(theirs)
    assert np.abs(lon_lat - np.c_[lon, lat]).max() < 1e-10 and np.abs(found_m - height_m).max() < 1e-5


@pytest.mark.parametrize("look_side", ["left", "right"])
@pytest.mark.parametrize(("heading_deg", "lat"), [(348, -33), (192, 42), (260, 80)])
def test_both_directions_match_a_circular_orbit(tmp_path, look_side, heading_deg, lat):
    radar = SimulatedRadar(5000, 9000, lat=lat, heading_deg=heading_deg, look_side=look_side, bistatic=False)
    sensor = open_product(write_iceye(tmp_path, radar)).sensor
    pixels, heights_m = scattered(5000, 9000, margin_px=200)
    lon_lat = radar.locate(pixels, heights_m)
    assert np.abs(sensor.to_pixel(lon_lat, heights_m) - pixels).max() < 1e-3
    assert np.abs(radar.project(sensor.to_ground(pixels, heights_m), heights_m) - pixels).max() < 1e-3


@pytest.mark.parametrize("ground_range", [True, False])
def test_a_whole_swath_matches_with_the_bistatic_term(tmp_path, ground_range):
    radar = SimulatedRadar(20000, 16000, ground_range=ground_range)
    sensor = open_product(write_sentinel1(tmp_path, radar, mode="S3")).sensor
    pixels, heights_m = scattered(20000, 16000)
    error_px = np.abs(sensor.to_pixel(radar.locate(pixels, heights_m), heights_m) - pixels).max(axis=0)
    assert error_px[0] < 0.01 and error_px[1] < 1e-3


def test_the_mirror_side_of_the_track_is_not_seen(tmp_path):
    radar = SimulatedRadar(heading_deg=180, lat=0, lon=0)
    sensor = open_product(write_sentinel1(tmp_path, radar)).sensor
    mirror = np.array([[2 * np.degrees(radar.off_track_m / 6_378_137), 0]])
    assert np.abs(radar.project(mirror, 0) - (300, 250)).max() < 1
    assert np.isnan(sensor.to_pixel(mirror, 0.0)).all()


def test_ground_range_polynomials_are_blended_in_time():
    terms = np.array([[0, 2.0], [0, 3.0]])
    axis = GroundRange.from_slant_to_ground(10, 1000, np.array([0.0, 1]), np.array([8e5, 8e5]), terms)
    assert axis.to_column(np.full(3, 8e5 + 1000), np.array([-5, 0.25, 5])) == pytest.approx([200, 225, 300])


def test_unusable_state_vectors_are_refused():
    times_s, states = SimulatedRadar().state_vectors()
    with pytest.raises(ValueError, match="do not cover"):
        Orbit.fit(times_s + 70, states, 1.0)
    states[5, 0] += 1000
    with pytest.raises(ValueError, match="smooth path"):
        Orbit.fit(times_s, states, 1.0)
