from dataclasses import replace

import numpy as np
import pytest
from pyproj import Proj

from tests.support.simulated_sensors import SimulatedRadar, synthetic_rpc, write_iceye
from tilereg.geometry.sensors.rpc_fit import fit_rpc
from tilereg.geometry.sensors.visibility import layover_and_shadow
from tilereg.io.products import open_product

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEP_M, PEAK_M = 10, 400
RADAR = SimulatedRadar(bistatic=False)


def ridge(radar, turn_deg, front_deg, back_deg):
    """Return a turned lattice, its distance beyond the crest of a ridge along the track, and its heights."""
    rows, columns = np.indices((200, 240))
    east_north = STEP_M * ((columns - 120) - 1j * (rows - 100)) * np.exp(1j * np.radians(turn_deg))
    local = Proj(proj="aeqd", lon_0=radar.lon, lat_0=radar.lat, ellps="WGS84")
    lon_lat = np.stack(local(east_north.real, east_north.imag, inverse=True), -1)
    beyond_m = (radar.project(lon_lat.reshape(-1, 2), 0)[:, 0].reshape(rows.shape) - 300) * radar.spacing_m
    slope = np.tan(np.radians(np.where(beyond_m < 0, front_deg, back_deg)))
    return lon_lat, beyond_m, np.maximum(PEAK_M - slope * np.abs(beyond_m), 0)


def mask(sensor, lon_lat, heights_m):
    pixels = sensor.to_pixel(lon_lat.reshape(-1, 2), heights_m.ravel()).reshape(lon_lat.shape)
    return layover_and_shadow(sensor, lon_lat, heights_m, pixels)


def incidence_tangent(radar):
    centre = np.array([[radar.lon, radar.lat]])
    return 10 / (radar.spacing_m * (radar.project(centre, 0) - radar.project(centre, 10))[0, 0])


def assert_hides(hidden, beyond_m, start_m, end_m):
    # Near the lattice's edges, the relief that hides a point may lie outside.
    inner = np.hypot(*(np.indices(hidden.shape).T - (100, 120)).T) < 70
    slack_m = 2.5 * STEP_M
    assert hidden[inner & (beyond_m > start_m + slack_m) & (beyond_m < end_m - slack_m)].all()
    assert not hidden[(beyond_m < start_m - slack_m) | (beyond_m > end_m + slack_m)].any()


@pytest.mark.parametrize("turn_deg", [0, 33, 100, 235])
@pytest.mark.parametrize(("look_side", "heading_deg"), [("right", 192), ("left", 192), ("right", 348)])
def test_ridges_hide_what_trigonometry_says(tmp_path, look_side, heading_deg, turn_deg):
    radar = replace(RADAR, look_side=look_side, heading_deg=heading_deg)
    sensor, tangent = open_product(write_iceye(tmp_path, radar)).sensor, incidence_tangent(radar)

    # Layover runs from the plain at the crest's range to the back slope at the foot's range.
    lon_lat, beyond_m, heights_m = ridge(radar, turn_deg, 60, 25)
    end_m = (PEAK_M - tangent * PEAK_M / np.tan(np.radians(60))) / (tangent + np.tan(np.radians(25)))
    assert_hides(mask(sensor, lon_lat, heights_m), beyond_m, -PEAK_M / tangent, end_m)

    # Shadow runs from the crest to where the ray that grazes it lands.
    lon_lat, beyond_m, heights_m = ridge(radar, turn_deg, 25, 75)
    assert_hides(mask(sensor, lon_lat, heights_m), beyond_m, 0, PEAK_M * tangent)

    lon_lat, _, heights_m = ridge(radar, turn_deg, 34, 45)
    assert not mask(sensor, lon_lat, heights_m).any()


def test_a_radars_rpc_hides_the_same_ground(tmp_path):
    sensor = open_product(write_iceye(tmp_path, RADAR)).sensor
    lon_lat, _, heights_m = ridge(RADAR, 0, 60, 75)
    expected = mask(sensor, lon_lat, heights_m)
    assert expected.mean() > 0.2
    assert (mask(fit_rpc(sensor, 600, 500, (0, 1000)).rpc, lon_lat, heights_m) != expected).mean() < 1e-3
    assert not mask(synthetic_rpc(), lon_lat, heights_m).any()


def test_unknown_heights_hide_nothing(tmp_path):
    sensor = open_product(write_iceye(tmp_path, RADAR)).sensor
    lon_lat, _, heights_m = ridge(RADAR, 0, 60, 75)
    heights_m[:, :20] = heights_m[:40] = np.nan
    hidden = mask(sensor, lon_lat, heights_m)
    assert hidden[100, 120] and not hidden[np.isnan(heights_m)].any()
    assert not mask(sensor, lon_lat, heights_m * np.nan).any()
    assert mask(sensor, lon_lat[100:101], heights_m[100:101]).shape == (1, 240)
