import io
import json
import shutil

import numpy as np
import pytest
import rasterio
from rasterio import warp
from rasterio.transform import RPCTransformer

import tilereg
from tests.support import scenes
from tests.support.raw_scenes import CENTRE, hills, lon_lat, on_hills, radar_pixels, write_dem
from tests.support.scenes import TRANSFORM, check_points, rms
from tests.support.sensor_oracles import blank_image, gdal_pixels
from tests.support.simulated_sensors import (
    SimulatedRadar,
    synthetic_rpc,
    write_gaofen3,
    write_iceye,
    write_raster,
    write_sentinel1,
)
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.raster.opening import open_scene
from tilereg.io.terrain.dem import open_terrain
from tilereg.models.corrections.affine import ShiftCorrection
from tilereg.models.mapping import Mapping
from tilereg.tiling.sampling.relief import project_over_terrain
from tilereg.workflows.demo.simulation import pixel_centres

ERROR_PX = np.array([13.4, -8.7])
POINTS = check_points(margin=150)
RADAR = SimulatedRadar(**CENTRE)


def truth_of(project):
    return lambda points: on_hills(project)(points) + ERROR_PX


@pytest.fixture(scope="module")
def dem(tmp_path_factory):
    return write_dem(tmp_path_factory.mktemp("terrain") / "dem.tif")


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    pixels = radar_pixels(truth_of(RADAR.project), RADAR.width, RADAR.height)
    return write_sentinel1(tmp_path_factory.mktemp("product"), RADAR, pixels)


@pytest.fixture(scope="module")
def refined(pair, product, dem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("refined")
    result = tilereg.register(pair[0], product, dem=dem)
    result.save(folder)
    return result, folder


def by_gdal(rpc_file, points, folder):
    image = write_raster(folder / "any.tif", np.zeros((2, 2), "uint8"))
    shutil.copy(rpc_file, folder / "any_RPC.TXT")
    with rasterio.open(image) as dataset, RPCTransformer(dataset.rpcs) as gdal:
        return np.transpose(gdal.rowcol(*lon_lat(points).T, hills(points), op=float))[:, ::-1]


def test_a_sentinel1_product_over_hills_is_refined_and_gdal_reads_the_rpc(refined, tmp_path):
    result, folder = refined
    expected = truth_of(RADAR.project)(POINTS)
    assert result.report["model"] in ("shift", "affine")
    assert rms(result.transform(POINTS) - expected) < 0.2
    assert rms(by_gdal(folder / "refined_RPC.TXT", POINTS, tmp_path) - result.transform(POINTS)) < 0.02
    np.testing.assert_allclose(result.transform(result.transform(POINTS), inverse=True), POINTS, atol=0.02)
    table = result.tiepoints
    assert np.abs(table.height_m - hills(table[["reference_col", "reference_row"]].to_numpy())).max() < 0.2


def test_the_output_is_the_orthoimage(refined):
    with rasterio.open(refined[1] / "registered.tif") as out:
        left, top = ~TRANSFORM * (out.transform.c, out.transform.f)
        pixels = out.read(1, masked=True).astype(float)
    truth = np.sqrt(
        scenes.landscape().backscatter[round(top) :, round(left) :][: len(pixels), : pixels.shape[1]]
    )
    assert np.ma.corrcoef(pixels.ravel(), truth.ravel())[0, 1] > 0.8


def test_the_stored_model_transforms_and_applies_until_the_dem_moves(run, refined, product, dem, tmp_path):
    result, folder = refined
    lines = "".join(f"{column} {row}\n" for column, row in POINTS)
    mapped = np.loadtxt(io.StringIO(run("transform", folder, stdin=lines).stdout))
    np.testing.assert_allclose(mapped, result.transform(POINTS), atol=1e-3)
    assert run("apply", folder, product, "-o", tmp_path / "a.tif").exit_code == 0
    assert (tmp_path / "a.tif").read_bytes() == (folder / "registered.tif").read_bytes()

    (tmp_path / "model.json").write_text((folder / "model.json").read_text().replace("dem.tif", "gone.tif"))
    done = run("transform", tmp_path, stdin=lines)
    assert done.exit_code == 2 and "needs the DEM" in done.stderr and "gone.tif" in done.stderr


@pytest.mark.parametrize(
    ("write", "geometry"),
    [
        (write_iceye, {"heading_deg": -12, "look_side": "left"}),
        (write_gaofen3, {"heading_deg": -10, "ground_range": False, "spacing_m": 8}),
    ],
)
def test_other_missions_and_views(pair, dem, tmp_path, write, geometry):
    radar = SimulatedRadar(**CENTRE, bistatic=False, **geometry)
    truth = truth_of(radar.project)
    result = tilereg.register(pair[0], write(tmp_path, radar, radar_pixels(truth, 600, 500)), dem=dem)
    assert rms(result.transform(POINTS) - truth(POINTS)) < 0.3


def test_a_raw_reference_is_matched_on_a_ground_grid(product, dem, tmp_path):
    rpc = synthetic_rpc(640, 560, pixel_m=9, **CENTRE)
    reference = write_raster(tmp_path / "raw.tif", radar_pixels(on_hills(rpc.to_pixel), 640, 560))
    (tmp_path / "raw_RPC.TXT").write_text(rpc_text(rpc))
    result = tilereg.register(reference, product, dem=dem)
    found = result.transform(on_hills(rpc.to_pixel)(POINTS))
    assert rms(found - truth_of(RADAR.project)(POINTS)) < 0.25
    assert result.warp().rio.crs.to_epsg() == 32631


def test_an_image_with_its_refined_rpc_beside_it_is_not_corrected_twice(run, pair, dem, tmp_path):
    rpc = synthetic_rpc(640, 560, pixel_m=9, **CENTRE)
    raw = write_raster(tmp_path / "raw.tif", radar_pixels(truth_of(rpc.to_pixel), 640, 560))
    (tmp_path / "raw_RPC.TXT").write_text(rpc_text(rpc))
    tilereg.register(pair[0], raw, dem=dem).save(tmp_path / "out")
    shutil.copy(tmp_path / "out" / "refined_RPC.TXT", tmp_path / "raw_RPC.TXT")
    run("apply", tmp_path / "out", raw, "-o", tmp_path / "again.tif")
    assert (tmp_path / "again.tif").read_bytes() == (tmp_path / "out" / "registered.tif").read_bytes()


def test_a_raw_scene_without_heights_or_beside_its_dem_is_an_error(pair, product, tmp_path):
    with pytest.raises(tilereg.InputError, match="needs the ground's height"):
        tilereg.register(pair[0], product)
    far = scenes.write(tmp_path / "far.tif", np.ones((9, 9), "float32"), crs="EPSG:32633")
    with pytest.raises(tilereg.InputError, match=r"far\.tif.*has no data where"):
        tilereg.register(pair[0], product, dem=far)


def laid_over(product, dem):
    raw = open_scene(product, "moving").with_terrain(open_terrain(dem)).geometry
    grid = Grid(scenes.WIDTH, scenes.HEIGHT, TRANSFORM, rasterio.CRS.from_string(scenes.CRS).to_wkt())
    return Mapping.nominal(grid, raw, grid.extent).with_correction(ShiftCorrection((3.0, -2.0))), raw


@pytest.mark.parametrize("pixel_size", [1, 3])
def test_a_tile_lands_within_a_fiftieth_of_a_pixel_of_the_exact_mapping(product, dem, pixel_size):
    (mapping, raw), window = laid_over(product, dem), Window(40, 30, 190, 170)
    landing = project_over_terrain(mapping, raw, window, pixel_size, visible_only=False)
    exact = mapping.to_image((pixel_centres(150, 140) + window.origin).reshape(-1, 2) * pixel_size)
    missed = landing.offsets.reshape(2, -1).T + landing.origin - exact
    assert np.hypot(*missed.T).max() < 0.02 * pixel_size


def test_layover_and_shadow_yield_no_tie_points(pair, product, tmp_path):
    def ridged(reference_px):
        return hills(reference_px) + np.maximum(400 - 20 * np.abs(reference_px[:, 0] - 360), 0)

    table = tilereg.register(
        pair[0], product, dem=write_dem(tmp_path / "ridge.tif", ridged), point_spacing=16
    ).tiepoints
    from_the_crest = np.abs(table.reference_col - 360)
    assert (from_the_crest < 18).sum() == 0 and from_the_crest.between(100, 136).sum() > 30


def test_the_rpc_command_states_its_error_and_gdal_agrees(run, product, tmp_path):
    done = run("rpc", product, "-o", tmp_path / "s1_RPC.TXT")
    assert done.exit_code == 0 and "0.00" in done.stdout
    assert rms(by_gdal(tmp_path / "s1_RPC.TXT", POINTS, tmp_path) - on_hills(RADAR.project)(POINTS)) < 0.02
    assert "is not a Sentinel-1" in run("rpc", tmp_path / "any.tif", "-o", tmp_path / "b.TXT").stderr


def test_two_real_sentinel1_orbits_coincide_and_gdal_reads_an_rpc_for_that_area(data, tmp_path):
    folder, geoid = data / "kilimanjaro", data / "geoid" / "egm96_15.gtx"
    terrain = {"dem": folder / "dem.tif", "geoid": geoid}
    result = tilereg.register(*sorted(folder.glob("*.SAFE"))[::-1], **terrain, aoi=folder / "aoi.geojson")
    result.save(tmp_path / "out")
    report, kept = result.report, result.tiepoints.query("status == 'kept'")
    # The DEM allows 0.5-1 px.
    assert report["error_px"]["before"]["median"] < 0.7 and report["coverage"] > 0.9
    assert not any("refined_RPC" in warning for warning in report["warnings"])

    rpc = report["rpc"]
    with rasterio.open(tmp_path / "out" / "registered.tif") as out:
        assert rpc["bounds"] == list(out.bounds)
        ground = np.transpose(warp.transform(out.crs, "EPSG:4326", kept.map_x.values, kept.map_y.values))
    assert rpc["heights_m"][0] < kept.height_m.min() and kept.height_m.max() < rpc["heights_m"][1]
    shutil.copy(tmp_path / "out" / "refined_RPC.TXT", tmp_path / "any_RPC.TXT")
    theirs = gdal_pixels(blank_image(tmp_path / "any.tif"), ground, kept.height_m)
    missed_px = rms(theirs - result.transform(kept[["reference_col", "reference_row"]]))
    assert missed_px < rpc["rms_px"] + 0.02 < 0.5


def test_real_pleiades_pair_registers(run, data, tmp_path):
    first, second, dsm = (data / "pleiades" / f"{name}.tif" for name in ("img_01", "img_02", "dsm"))
    assert run("register", first, second, "--dem", dsm, "-o", tmp_path).exit_code == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["error_px"]["held_out"]["median"] < 0.3 and report["coverage"] > 0.8
    assert (tmp_path / "refined_RPC.TXT").exists()
