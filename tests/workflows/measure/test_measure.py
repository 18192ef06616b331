import json
import shutil

import numpy as np
import pyproj
import pytest
import rasterio
from affine import Affine
from rio_cogeo import cog_validate

import tilereg
from tests.support import scenes
from tilereg.geometry.grid import Grid
from tilereg.report.views import Shifts
from tilereg.workflows.measure.findings import misalignment

GROUND = scenes.texture(310, 330, sigma=2)
BANDS = "--reference-band", 1, "--moving-band", 2


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Band 2 shows the ground 4 px to the left and 3 px up."""
    bands = np.stack([GROUND[:300, :320], GROUND[3:303, 4:324]])
    return scenes.write(tmp_path_factory.mktemp("bands") / "scene.tif", bands)


@pytest.fixture(scope="module")
def measured(image):
    return tilereg.measure(image, reference_band=1, moving_band=2, limit=4.5)


@pytest.fixture
def folder(measured, tmp_path):
    measured.save(tmp_path / "out")
    return tmp_path / "out"


def test_two_bands_of_one_file_are_measured_in_pixels_and_metres(measured):
    report = measured.report
    found = report["misalignment"]
    assert (report["status"], report["warnings"], measured.over_limit) == ("measured", [], True)
    np.testing.assert_allclose(found["bias_px"], (-4, -3), atol=0.02)
    np.testing.assert_allclose(found["bias_m"], (-40, 30), atol=0.2)
    assert found["ce90_m"] == pytest.approx(50, abs=0.3)
    assert found["less_bias_px"]["p90"] < 0.03


def test_the_folder_holds_the_shifts_with_their_uncertainty_and_no_image(measured, folder):
    names = {"shifts.tif", "uncertainty.tif", "tiepoints.csv", "model.json", "report.json", "report.html"}
    assert {file.name for file in folder.glob("[!.]*")} == names
    assert cog_validate(folder / "shifts.tif", quiet=True)[0]
    with rasterio.open(folder / "shifts.tif") as field, rasterio.open(folder / "uncertainty.tif") as error:
        assert field.descriptions == ("shift_col", "shift_row", "uncertainty")
        bands, place = field.read(), field.xy(20, 30)
        assert bands[2, 20, 30] == next(error.sample([place]))[0]
    np.testing.assert_allclose(bands[:2, 20, 30], (-4, -3), atol=0.03)
    np.testing.assert_array_equal(measured.shifts(), bands)


def test_the_export_gives_the_same_shifts_and_spares_the_folders_own(run, folder, tmp_path):
    run("export", folder, "-o", tmp_path / "a.tif", "--as", "shifts")
    with rasterio.open(tmp_path / "a.tif") as exported, rasterio.open(folder / "shifts.tif") as field:
        np.testing.assert_array_equal(exported.read(), field.read((1, 2)))
    assert "its own input" in run("export", folder, "-o", folder / "shifts.tif", "--as", "shifts").output


def test_the_page_and_the_summary_lead_with_the_misalignment(measured, folder):
    heading = (folder / "report.html").read_text("utf-8").partition("<h1>")[2].partition("</h1>")[0]
    ce90 = measured.report["misalignment"]["distance_px"]["p90"]
    ce90_m = measured.report["misalignment"]["ce90_m"]
    for html in heading, measured._repr_html_():
        assert f"{ce90:.2f}&nbsp;px ({ce90_m:.1f}&nbsp;m)" in html and "over the limit of 4.5" in html
    (arrows,) = measured.plot().axes[0].collections
    np.testing.assert_allclose(np.c_[arrows.U, arrows.V] - (-4, -3), 0, atol=0.05)


def test_the_exit_status_follows_the_limit_even_in_a_finished_folder(run, image, folder):
    over = run("measure", image, "-o", folder, *BANDS, "--limit", 4.5)
    assert over.exit_code == 4 and "Over the limit" in over.output and "Writing" not in over.output
    close = run("measure", image, "-o", folder, *BANDS, "--limit", 5.015)
    assert close.exit_code == 0 and "nearer to the limit than the measurement's own error" in close.output
    assert json.loads((folder / "report.json").read_text())["misalignment"]["over_limit"] is False


def test_a_registration_and_a_measurement_replace_each_other_only_when_asked(run, image, folder):
    assert "another job" in run("register", image, image, "-o", folder, *BANDS).output
    assert run("register", image, image, "-o", folder, *BANDS, "--overwrite").exit_code == 0
    assert not (folder / "shifts.tif").exists()
    assert "another job" in run("measure", image, "-o", folder, *BANDS).output
    assert (folder / "registered.tif").exists()


def test_an_export_beside_a_registration_is_the_users(result, saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "out")
    result.export(folder / "shifts.tif", "shifts")
    result.save(folder, overwrite=True)
    assert (folder / "shifts.tif").exists()


def test_the_shifts_are_from_the_georeferencing_whatever_matching_starts_from(image, tmp_path):
    far = scenes.write(tmp_path / "b.tif", GROUND, transform=scenes.TRANSFORM * Affine.translation(900, 0))
    (tmp_path / "a.csv").write_text(
        "reference_col,reference_row,moving_col,moving_row\n0,0,0,0\n300,0,300,0\n0,300,0,300\n"
    )
    found = tilereg.measure(image, far, reference_band=1, control_points=tmp_path / "a.csv")
    np.testing.assert_allclose(found.report["misalignment"]["bias_px"], (900, 0), atol=0.03)
    assert not found.over_limit


def test_an_image_against_itself_is_warned_of(image):
    assert "same band of one image" in tilereg.measure(image, image, moving_band=1).report["warnings"][0]


def test_unrelated_images_are_refused_and_never_pass_a_limit(run, image, tmp_path):
    other = scenes.write(tmp_path / "b.tif", scenes.texture(300, 320, seed=7, sigma=2))
    assert run("measure", image, other, "-o", tmp_path / "out", "--limit", 999).exit_code == 3
    assert {file.name for file in tmp_path.glob("out/[!.]*")} == {"report.json", "report.html"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resampling": "cubic"}, "setting resampling: it concerns the warped image"),
        ({"format": "zarr"}, "setting format: it concerns the warped image"),
        ({"calibrate": "sigma0"}, "setting calibrate: it concerns the warped image"),
        ({"terrain_layers": True}, "setting terrain_layers: it concerns the warped image"),
        ({"limit": float("nan")}, "setting limit"),
        ({"limit": 0}, "setting limit"),
        ({"moving_band": 2}, "name a second image"),
    ],
)
def test_unusable_settings_say_why(image, settings, message):
    with pytest.raises(tilereg.InputError, match=message):
        tilereg.measure(image, **settings)


def test_a_plain_picture_has_no_misalignment_from_a_map(image, tmp_path):
    picture = scenes.write(tmp_path / "b.tif", GROUND, crs=None, transform=Affine.identity())
    with pytest.raises(tilereg.InputError, match=r"b\.tif has no CRS"):
        tilereg.measure(image, picture)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (4326, Affine(1e-4, 0, 20, 0, -1e-4, 60)),
        (3857, Affine(10, 0, 2e6, 0, 10, 8e6)),
        (2263, Affine(30, 0, 984_250, 0, -30, 2e5)),
    ],
    ids=["degrees", "south-up Mercator", "feet"],
)
def test_metres_are_those_on_the_ground(crs, transform):
    grid, at, shift = Grid(99, 99, transform, pyproj.CRS(crs).to_wkt()), np.array([[9.0, 9.0]]), (3.0, -4.0)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    start, end = (to_degrees(*(transform * tuple(one[0]))) for one in (at, at + shift))
    bearing, _, length_m = pyproj.Geod(ellps="WGS84").inv(*start, *end)
    found = misalignment(Shifts(at, np.array([shift]), 1), grid, None)
    assert found.ce90_m == pytest.approx(length_m, abs=0.01)
    east, north = length_m * np.sin(np.radians(bearing)), length_m * np.cos(np.radians(bearing))
    np.testing.assert_allclose(found.bias_m, (east, north), atol=0.02)


def test_the_ce90_holds_nine_in_ten_shifts_and_pictures_have_no_metres():
    shift_px = np.c_[np.linspace(0, 10, 101), np.zeros(101)]
    found = misalignment(Shifts(shift_px, shift_px, 1), Grid(99, 99, Affine.identity(), None), 9)
    assert (found.distance_px.p90, found.bias_px, found.over_limit) == (9, [5, 0], False)
    assert not {"ce90_m", "bias_m", "rmse_m"} & found.as_dict().keys()
