import json
import shutil
import subprocess
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from rasterio.transform import GCPTransformer
from rasterio.vrt import WarpedVRT
from rio_cogeo import cog_validate

import tilereg
from tests.support import scenes
from tilereg.cli.export import export as command
from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.points.control_points import read_control_points
from tilereg.io.raster.opening import open_scene
from tilereg.io.results.model_file import read_model
from tilereg.workflows.export.kinds import KINDS, export, thinned

GROUND = scenes.texture(400, 440, sigma=2)
SUFFIXES = dict(zip(KINDS, (".geojson", ".points", ".vrt", ".tif", ".tif"), strict=True))


def pixels_of(ground):
    return (np.asarray(ground) - (500_000, 5_000_000)) / (10, -10)


@pytest.fixture
def write(saved, result, pair, tmp_path):
    def exported(kind, name=None, **changes):
        path = tmp_path / (name or f"out{SUFFIXES[kind]}")
        given = {"model": read_model(saved), "moving": open_scene(pair[1], "moving"), "path": path}
        export(tiepoints=result.tiepoints, kind=kind, **{"overwrite": False, **given, **changes})
        return path

    return exported


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    """A result folder for a cut of the reference that lies at (12, 7), and is said to lie at (0, 0)."""
    folder = tmp_path_factory.mktemp("shifted")
    files = scenes.write(folder / "a.tif", GROUND), scenes.write(folder / "b.tif", GROUND[7:, 12:])
    tilereg.register(*files, model="shift").save(folder)
    report = json.loads((folder / "report.json").read_text())
    for role, file in zip(("reference", "moving"), files, strict=True):
        report[role]["location"] = str(file)
    (folder / "report.json").write_text(json.dumps(report))
    return folder


def run_export(*words):
    return CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)


def test_geojson_holds_every_candidate_in_degrees(write, result):
    features, points = json.loads(write("geojson").read_text())["features"], result.tiepoints
    assert [feature["properties"]["status"] for feature in features] == list(points.status)
    lon, lat = np.transpose([feature["geometry"]["coordinates"] for feature in features])
    found = pixels_of(np.transpose(pyproj.Proj(scenes.CRS)(lon, lat)))
    np.testing.assert_allclose(found, points[["reference_col", "reference_row"]], atol=1e-3)


def test_qgis_points_are_read_back(write, result):
    points = read_control_points(write("points"))
    assert len(points.moving) == result.report["tiepoints"]["kept"]
    assert pyproj.CRS(points.crs).to_epsg() == 32631
    assert scenes.rms(scenes.WARP.to_reference(pixels_of(points.moving)) - pixels_of(points.reference)) < 0.6


def test_gdal_follows_the_gcps_to_the_true_ground(write):
    at = scenes.check_points(margin=90)
    with rasterio.open(write("gcps")) as vrt, WarpedVRT(vrt) as warped:
        assert vrt.transform.is_identity
        assert warped.crs.to_epsg() == 32631
        assert warped.read(1).any()
        with GCPTransformer(vrt.gcps[0], tps=True) as spline:
            ground = np.transpose(spline.xy(at[:, 1], at[:, 0], offset="ul"))
    assert scenes.rms(pixels_of(ground) - scenes.WARP.to_reference(at)) < 0.5


@pytest.mark.skipif(not shutil.which("gdalwarp"), reason="no gdalwarp on PATH")
@pytest.mark.parametrize("method", [["-tps"], ["-order", "1"]])
def test_gdalwarp_puts_the_pixels_back(shifted, tmp_path, method):
    run_export(shifted, "-o", tmp_path / "a.vrt", "--as", "gcps")
    grid = ["-te", "500000", "4996000", "504400", "5000000", "-tr", "10", "10"]
    subprocess.run(["gdalwarp", "-q", *method, *grid, "a.vrt", "a.tif"], cwd=tmp_path, check=True)
    with rasterio.open(tmp_path / "a.tif") as warped:
        np.testing.assert_array_equal(warped.read(1)[7:, 12:], GROUND[7:, 12:])


def test_thinning_is_even_where_points_are_not():
    random = np.random.default_rng(0)
    points = np.r_[random.random((200_000, 2)) * 1000, random.random((20_000, 2)) * 4000]
    counts = np.histogram2d(*points[thinned(points, 1000)].T, bins=4)[0]
    assert 800 < counts.sum() <= 1000
    assert counts.max() < 1.5 * counts.min()


def test_the_shift_field_is_the_true_one(write):
    path = write("shifts")
    assert cog_validate(path, quiet=True)[0]
    with rasterio.open(path) as field:
        assert (field.descriptions, field.units) == (("shift_col", "shift_row"), ("px", "px"))
        shifts = field.read()
        rows, columns = np.nonzero(np.isfinite(shifts[0]))
        at = pixels_of(np.transpose(field.xy(rows, columns)))
    assert len(at) > 0.9 * shifts[0].size
    assert scenes.rms(scenes.WARP.to_reference(at + shifts[:, rows, columns].T) - at) < 0.7


@pytest.mark.parametrize("name", ["fixed.vrt", "fixed.TIF"])
def test_corrected_georeferencing_keeps_the_pixels(shifted, tmp_path, name):
    run_export(shifted, "-o", tmp_path / name, "--as", "georeferenced")
    assert [file.name for file in tmp_path.iterdir()] == [name]
    with rasterio.open(tmp_path / name) as fixed:
        assert fixed.driver == ("VRT" if name.endswith("vrt") else "GTiff")
        assert fixed.transform.b == fixed.transform.d == 0
        np.testing.assert_allclose(fixed.transform[:6], (10, 0, 500_120, 0, -10, 4_999_930), atol=0.5)
        np.testing.assert_array_equal(fixed.read(1), GROUND[7:, 12:])


def test_a_bent_model_is_refused_with_the_figure(write, tmp_path):
    with pytest.raises(InputError, match=r"misses the model by \d\.\d\d px RMS"):
        write("georeferenced")
    assert not list(tmp_path.iterdir())


def test_a_raw_scene_is_pointed_to_its_rpc(write, saved):
    @dataclass(frozen=True)
    class Raw:
        extent: Window

    model = read_model(saved)
    with pytest.raises(InputError, match=r"refined_RPC\.TXT"):
        write(
            "georeferenced", model=replace(model, mapping=replace(model.mapping, image=Raw(model.footprint)))
        )


def test_plain_pictures_are_exported_as_qgis_shows_them(tmp_path):
    plain = {"crs": None, "transform": Affine.identity()}
    files = [
        scenes.write(tmp_path / n, cut, **plain) for n, cut in (("a.tif", GROUND), ("b.tif", GROUND[7:, 12:]))
    ]
    tilereg.register(*files).save(tmp_path)
    run_export(tmp_path, "-o", tmp_path / "a.points")
    points = read_control_points(tmp_path / "a.points")
    assert (points.moving[:, 1] < 0).all()
    np.testing.assert_allclose(np.median(points.reference - points.moving, axis=0), (12, -7), atol=0.05)
    with pytest.raises(InputError, match="no CRS"):
        run_export(tmp_path, "-o", tmp_path / "a.geojson")


def test_an_image_in_another_crs_keeps_it(shifted, tmp_path):
    model, crs = read_model(shifted), pyproj.CRS("+proj=tmerc +lon_0=3 +k=0.9996 +datum=WGS84")
    image = Grid(428, 393, Affine(10, 0, 0, 0, -10, 5_000_000), crs.to_wkt())
    model = replace(model, mapping=replace(model.mapping, image=image))
    points, moving = pd.read_csv(shifted / "tiepoints.csv"), open_scene(shifted / "b.tif", "moving")
    export(model, points, moving, "georeferenced", tmp_path / "a.vrt", False)
    with rasterio.open(tmp_path / "a.vrt") as fixed:
        assert crs.equals(fixed.crs.to_wkt())
        assert fixed.transform.c == pytest.approx(120, abs=0.5)


@pytest.mark.parametrize("name", ["a.tif", "b.tif", "registered.tif", "tiepoints.csv", "model.json"])
def test_no_input_is_replaced(shifted, name):
    with pytest.raises(InputError, match="its own input"):
        run_export(shifted, "-o", shifted / name, "--as", "shifts", "--overwrite")


def test_an_existing_file_needs_overwrite(write):
    write("points")
    with pytest.raises(InputError, match="--overwrite"):
        write("points")
    write("points", overwrite=True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "x.tif"], "--as shifts or --as georeferenced"),
        (["-o", "x.tif", "--as", "gcps"], "name a .vrt"),
        (["-o", "x.png", "--as", "georeferenced"], "name a .vrt or .tif"),
        (["-o", "x.vrt", "--as", "gcps", "--moving", "a.tif"], "440 × 400 pixels"),
    ],
)
def test_unusable_requests_say_why(shifted, monkeypatch, words, message):
    monkeypatch.chdir(shifted)
    with pytest.raises(InputError, match=message):
        run_export(".", *words)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("tiepoints.csv", "", "damaged"),
        ("tiepoints.csv", "map_x,map_y\n1,2\n", "no column moving_col"),
        ("tiepoints.csv", "map_x,map_y,moving_col,moving_row,status\n", "3 kept tie points"),
        ("report.json", "{", "damaged"),
        ("report.json", "[]", "damaged"),
        ("report.json", "{}", "--moving"),
        ("report.json", '{"moving": {"location": "gone.tif"}}', "does not exist; name the moving image"),
    ],
)
def test_a_damaged_folder_is_named(shifted, tmp_path, name, text, message):
    folder = shutil.copytree(shifted, tmp_path / "copy")
    (folder / name).write_text(text)
    with pytest.raises(InputError, match=message):
        run_export(folder, "-o", tmp_path / "a.vrt", "--as", "gcps")
