"""Map-projected scenes that were never terrain-corrected, and settings that can have no effect."""

import numpy as np
import pytest
import rasterio

import tilereg
from tests.support import scenes
from tests.support.scenes import HEIGHT, WIDTH, check_points, rms, write
from tilereg.io.results.model_file import read_model
from tilereg.workflows.demo.simulation import pixel_centres

AZIMUTH_DEG = 100


def height_m(points):
    """A slope of 15% with ridges on it."""
    x, y = points[..., 0], points[..., 1]
    return 1500 + 1.5 * x + 40 * np.sin(x / 45 + y / 70) + 30 * np.cos(y / 35 - x / 90)


def shown_at(points, lean):
    azimuth = np.radians(AZIMUTH_DEG)
    towards = np.array([np.sin(azimuth), -np.cos(azimuth)])
    return points + np.array([4, -3]) + (height_m(points)[..., None] - 2000) * lean / 10 * towards


def register(folder, lean, dem_columns=WIDTH, order=1):
    wanted = pixel_centres(WIDTH, HEIGHT)
    source = wanted.copy()
    for _ in range(12):
        source += 0.75 * (wanted - shown_at(source, lean))
    images = (
        write(folder / "optical.tif", scenes.textured_optical()),
        write(folder / "sar.tif", scenes.textured_radar(source)),
    )
    dem = write(folder / "dem.tif", height_m(wanted).astype("float32")[:, :dem_columns])
    return tilereg.register(*images[::order], dem=dem)


@pytest.fixture(scope="module")
def steep(tmp_path_factory):
    """As seen by a radar at 27° of incidence: relief moves pixels by over 100 px."""
    return register(tmp_path_factory.mktemp("steep"), 2.0)


def test_the_lean_is_found_and_reported(steep):
    points = check_points(margin=130)
    assert rms(steep.transform(points) - shown_at(points, 2.0)) < 0.1
    assert steep.report["relief"]["lean"] == pytest.approx(2.0, abs=0.01)
    assert steep.report["relief"]["azimuth_deg"] == pytest.approx(AZIMUTH_DEG, abs=0.3)
    assert not steep.report["warnings"]
    found = steep.tiepoints
    expected_m = height_m(found[["reference_col", "reference_row"]].to_numpy())
    np.testing.assert_allclose(found["height_m"], expected_m, atol=0.1)


def test_the_stored_model_and_the_output_hold_the_lean(steep, tmp_path):
    steep.save(tmp_path)
    points, model = check_points(margin=130), read_model(tmp_path)
    np.testing.assert_allclose(model.to_moving(points), steep.transform(points), atol=1e-3)
    np.testing.assert_allclose(model.to_reference(model.to_moving(points)), points, atol=0.01)
    with rasterio.open(tmp_path / "registered.tif") as output:
        window = rasterio.windows.from_bounds(
            *(scenes.TRANSFORM * (130, 470)), *(scenes.TRANSFORM * (590, 130)), output.transform
        )
        found = output.read(1, window=window)
    truth = 1 / scenes.textured_optical()[0, 130:470, 130:590]
    assert np.corrcoef(found.ravel(), truth.ravel())[0, 1] > 0.8


def test_a_real_slope_keeps_no_tilt_from_the_error_of_its_lean(data):
    folder = data / "kilimanjaro"
    pair = next(folder.glob("*20151220*.SAFE")), folder / "gcp_warped_20151215.tif"
    terrain = {"dem": folder / "dem.tif", "geoid": data / "geoid" / "egm96_15.gtx"}
    kept = tilereg.register(*pair, **terrain, aoi=folder / "aoi.geojson").tiepoints.query("status == 'kept'")
    assert abs(np.polyfit(kept.map_x, kept.residual_row, 1)[0] * np.ptp(kept.map_x)) < 0.3


def test_nothing_is_found_in_a_corrected_scene(tmp_path):
    report = register(tmp_path, 0).report
    assert "relief" not in report and report["model"] == "shift" and not report["warnings"]
    assert any("No displacement by height" in note for note in report["notes"])


def test_ground_that_the_dem_misses_is_reported(tmp_path):
    result = register(tmp_path, 0.3, dem_columns=540)
    assert result.report["relief"]["lean"] == pytest.approx(0.3, abs=0.01)
    assert any("no height for 2" in warning for warning in result.report["warnings"])


def test_an_uncorrected_reference_is_recognised(tmp_path):
    assert any(
        "other way round" in warning for warning in register(tmp_path, 0.6, order=-1).report["warnings"]
    )


def test_settings_that_have_no_effect_are_named(pair):
    idle = {"height": 100, "polarisation": "vh", "radar": "both", "cross_check_tolerance": 1}
    warnings = tilereg.register(*pair, **idle).report["warnings"]
    assert {warning.split("the setting ")[1].split()[0] for warning in warnings} == set(idle)
