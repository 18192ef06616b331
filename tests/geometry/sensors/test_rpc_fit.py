from dataclasses import replace

import numpy as np
import pytest

from tests.support.sensor_oracles import scattered
from tests.support.simulated_sensors import SimulatedRadar, synthetic_rpc, write_sentinel1
from tilereg.errors import InputError
from tilereg.geometry.sensors.rpc import cubic_terms
from tilereg.geometry.sensors.rpc_fit import fit_rpc, refine_rpc
from tilereg.io.products import open_product


@pytest.mark.parametrize("lon", [12.5, 179.9])
def test_an_rpc_follows_a_slant_range_scene(tmp_path, lon):
    radar = SimulatedRadar(15000, 30000, lon=lon, spacing_m=3, ground_range=False)
    sensor = open_product(write_sentinel1(tmp_path, radar, mode="S3")).sensor
    fit = fit_rpc(sensor, 15000, 30000, (-100, 3000))
    pixels, heights_m = scattered(15000, 30000)
    assert np.abs(fit.rpc.to_pixel(radar.locate(pixels, heights_m), heights_m) - pixels).max() < 0.01
    assert 0 < fit.rms_px < fit.worst_px < 0.01 and fit.rpc.side_looking_radar


def test_a_poor_fit_states_its_true_error_and_has_no_pole():
    def ripple(pixels):
        return pixels + np.c_[3 * np.sin(pixels[:, 1] / 25), np.zeros(len(pixels))]

    rpc = synthetic_rpc()
    fit = refine_rpc(rpc, ripple, 1000, 800)
    pixels, heights_m = scattered(1000, 800, count=3000)
    errors_px = np.hypot(*(fit.rpc.to_pixel(rpc.to_ground(pixels, heights_m), heights_m) - ripple(pixels)).T)
    assert fit.rms_px == pytest.approx(np.sqrt(np.mean(errors_px**2)), rel=0.05) and fit.rms_px > 1
    assert fit.worst_px == pytest.approx(errors_px.max(), rel=0.1)
    domain = cubic_terms(np.random.default_rng(0).uniform(-1.4, 1.4, (3, 5000)))
    assert (np.array([fit.rpc.column_denominator, fit.rpc.row_denominator]) @ domain).min() > 0.3


def test_a_shift_moves_only_the_offsets():
    rpc = synthetic_rpc()
    fit = refine_rpc(rpc, lambda pixels: pixels + np.array([2.98, -2.09]), 1000, 800)
    assert (fit.rpc.column_offset, fit.rpc.row_offset) == pytest.approx((502.48, 397.41), abs=1e-10)
    assert replace(fit.rpc, column_offset=rpc.column_offset, row_offset=rpc.row_offset) == rpc


def test_an_affine_correction_is_carried():
    def affine(pixels):
        return pixels @ np.array([[1.002, 0.003], [-0.004, 0.999]]) + (25, -40)

    rpc = synthetic_rpc()
    fit = refine_rpc(rpc, affine, 1000, 800)
    pixels, heights_m = scattered(1000, 800)
    assert np.abs(fit.rpc.to_pixel(rpc.to_ground(pixels, heights_m), heights_m) - affine(pixels)).max() < 1e-3


def test_impossible_fits_are_refused():
    with pytest.raises(InputError, match="range of heights"):
        fit_rpc(synthetic_rpc(), 1000, 800, (100, 100))
    with pytest.raises(InputError, match="too little of the image"):
        fit_rpc(synthetic_rpc(), 1000, 800, (0, 100), lambda lon_lat, heights_m: lon_lat * np.nan)


def test_a_long_thin_strip_that_runs_diagonally_is_fitted_as_well_as_a_square(tmp_path):
    """Its longitudes and latitudes are nearly proportional, and so are the terms of the cubic."""
    radar = SimulatedRadar(300, 30000, heading_deg=225, spacing_m=3, ground_range=False)
    sensor = open_product(write_sentinel1(tmp_path, radar, mode="S3")).sensor
    pixels, heights_m = scattered(300, 30000)
    found = fit_rpc(sensor, 300, 30000, (-100, 1500)).rpc.to_pixel(radar.locate(pixels, heights_m), heights_m)
    assert np.abs(found - pixels).max() < 0.01
