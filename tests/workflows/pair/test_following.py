"""How finely a registration follows the ground, and whether it has the error that it states."""

import numpy as np
import pytest
import rasterio

import tilereg
from tests.support import scenes
from tests.support.scenes import HEIGHT, WIDTH, check_points, rms, true_error, write
from tilereg.workflows.demo.simulation import KnownWarp, pixel_centres, under_cloud

SHIFT = KnownWarp((6.3, -4.6), turn_deg=0, wave_px=0)
WAVES = KnownWarp((6.3, -4.6), turn_deg=0, wave_px=1.0, wavelength_px=200.0)


def radar(warp, seed=0):
    return scenes.textured_radar(warp.to_reference(pixel_centres(WIDTH, HEIGHT)), seed)


def register(folder, moving, reference=None, **settings):
    reference = scenes.textured_optical() if reference is None else reference
    return tilereg.register(write(folder / "a.tif", reference), write(folder / "b.tif", moving), **settings)


def stated(result):
    return result.report["error_px"]["estimated"]["rmse"]


def test_a_shift_comes_out_as_a_shift(tmp_path):
    result = register(tmp_path, radar(SHIFT))
    assert result.report["model"] == "shift"
    assert true_error(result.transform, SHIFT) < 0.04
    assert stated(result) < 0.08


def test_a_shift_comes_out_as_a_shift_on_ground_with_few_edges(tmp_path):
    moving = scenes.landscape().radar(SHIFT.to_reference(pixel_centres(WIDTH, HEIGHT)), 2)
    result = register(tmp_path, moving, scenes.optical())
    assert result.report["model"] == "shift"
    assert true_error(result.transform, SHIFT) < stated(result) < 0.15


def test_short_waves_are_followed_and_the_error_is_as_stated(tmp_path):
    result = register(tmp_path, radar(WAVES))
    error = true_error(result.transform, WAVES)
    assert error < 0.2
    assert 0.67 < stated(result) / error < 1.5


def test_a_model_that_cannot_follow_the_ground_says_so(tmp_path):
    result = register(tmp_path, radar(WAVES), model="affine")
    assert stated(result) == pytest.approx(true_error(result.transform, WAVES), rel=0.15)
    assert any("estimated error" in warning for warning in result.report["warnings"])


def test_changed_ground_does_not_pull_the_field(tmp_path):
    moving = radar(SHIFT)
    moving[150:400, 250:500] = radar(SHIFT, seed=6)[150:400, 250:500]
    points = check_points()
    missed = SHIFT.to_reference(register(tmp_path, moving).transform(points)) - points
    assert np.hypot(*missed.T).max() < 0.1


def test_the_map_of_uncertainty_grows_under_cloud_and_bounds_the_error(tmp_path):
    warp, points = KnownWarp((6.3, -4.6), wave_px=1.0, wavelength_px=500.0), check_points()
    result = register(tmp_path, radar(warp), under_cloud(scenes.textured_optical(), 400, 300, 1))
    result.save(tmp_path / "out")
    with rasterio.open(tmp_path / "out" / "uncertainty.tif") as stored:
        said = np.ravel(list(stored.sample(np.transpose(scenes.TRANSFORM * points.T))))
    missed = np.hypot(*(warp.to_reference(result.transform(points)) - points).T)
    cloudy, clear = (points > (500, 400)).all(axis=1), (points < (350, 250)).any(axis=1)
    assert np.median(said[clear]) < 0.15 and np.median(said[cloudy]) > 3 * np.median(said[clear])
    assert np.mean(missed[clear] < 2 * said[clear]) > 0.9
    assert np.mean(missed[cloudy] < 2 * said[cloudy]) > 0.9


def test_sigma_is_the_tie_points_true_standard_error(result):
    kept = result.tiepoints.query("status == 'kept'")
    shown = scenes.WARP.to_reference(kept[["moving_col", "moving_row"]].to_numpy())
    missed = shown - kept[["reference_col", "reference_row"]].to_numpy()
    assert 0.67 < rms(missed / kept[["sigma_px"]].to_numpy()) / np.sqrt(2) < 1.5
