import json
import shutil

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine

import tilereg
from tests.support.raw_scenes import CENTRE, on_hills, radar_pixels, write_dem
from tests.support.scenes import check_points, rms
from tests.support.servers import serving
from tests.support.simulated_sensors import (
    SimulatedRadar,
    sentinel1_gain,
    sentinel1_noise,
    write_raster,
    write_sentinel1,
)
from tilereg.io.results.model_file import read_model
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.block.settings import MosaicSettings

RADAR = SimulatedRadar(**CENTRE)
SETTINGS = {"calibrate": "gamma0", "decibels": True, "polarisation": "all", "terrain_layers": True}


def write_item(product):
    """A STAC item beside the product, with an asset for each polarisation."""
    images = {name: next(product.glob(f"measurement/*-{name}-*")) for name in ("vh", "vv")}
    assets = {name: {"href": image.relative_to(product.parent).as_posix()} for name, image in images.items()}
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "s1", "geometry": None, "links": []}
    item |= {"properties": {"datetime": "2024-03-01T05:11:22Z"}, "assets": assets}
    (product.parent / "item.json").write_text(json.dumps(item))
    return product.parent / "item.json"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("product")
    pixels = radar_pixels(on_hills(RADAR.project), RADAR.width, RADAR.height)
    numbers = np.rint(pixels * (150 / pixels.mean())).clip(1).astype("uint16")
    return write_sentinel1(folder, RADAR, numbers, ("VV", "VH")), write_dem(folder / "dem.tif")


@pytest.fixture(scope="module")
def folder(pair, inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    tilereg.register(pair[0], inputs[0], dem=inputs[1], **SETTINGS).save(folder)
    return folder


@pytest.fixture
def applied(run, folder, inputs, tmp_path):
    def apply(*flags):
        assert run("apply", folder, inputs[0], "-o", tmp_path / "a.tif", "--overwrite", *flags).exit_code == 0
        with rasterio.open(tmp_path / "a.tif") as out:
            return out.read(masked=True).astype(float).filled(np.nan)

    return apply


@pytest.fixture
def assert_as_applied(run, inputs, tmp_path):
    """Check a block's raster: its scene is well placed, and has the values that `apply` gives with that model."""

    def check(raster, scene_folder):
        points = check_points(margin=150)
        assert rms(read_model(scene_folder).to_moving(points) - on_hills(RADAR.project)(points)) < 0.2
        flags = "--calibrate", "gamma0", "--decibels", "--polarisation", "all", "--terrain-layers"
        assert run("apply", scene_folder, inputs[0], "-o", tmp_path / "a.tif", *flags).exit_code == 0
        for found, wanted in (
            (raster, "a.tif"),
            (scene_folder / "local_incidence.tif", "a_local_incidence.tif"),
        ):
            with rasterio.open(found) as ours, rasterio.open(tmp_path / wanted) as theirs:
                assert (ours.descriptions, ours.units) == (theirs.descriptions, theirs.units)
                apart = ours.read(window=ours.window(*theirs.bounds), boundless=True) - theirs.read()
            assert np.nanmedian(np.abs(apart)) < 0.01

    return check


def test_one_run_writes_both_polarisations_in_decibels_of_the_resampled_power(folder, applied):
    with rasterio.open(folder / "registered.tif") as out:
        assert (out.descriptions, out.units, out.dtypes) == (("VV", "VH"), ("dB", "dB"), ("float32",) * 2)
        assert np.isnan(out.nodata) and out.tags(1)["BACKSCATTER"] == "gamma0"
        decibels = out.read()
    power = applied("--calibrate", "gamma0", "--polarisation", "all")
    assert np.nanmin(power) >= 0
    np.testing.assert_allclose(decibels, 10 * np.log10(np.maximum(power, 1e-5)), atol=1e-4)


def test_the_terrain_layers_lie_on_the_outputs_grid(folder, applied, tmp_path):
    applied("--terrain-layers")
    for name in "layover_shadow.tif", "local_incidence.tif":
        with rasterio.open(folder / name) as layer, rasterio.open(folder / "registered.tif") as out:
            assert (layer.transform, layer.crs) == (out.transform, out.crs)
            assert (layer.read_masks(1) != out.read_masks(1)).mean() < 1e-3
        assert (tmp_path / f"a_{name}").read_bytes() == (folder / name).read_bytes()


def test_a_mosaic_takes_the_same_settings_for_a_stac_item_at_a_url(pair, inputs, assert_as_applied, tmp_path):
    product, tile = inputs[0], "Copernicus_DSM_COG_10_N45_00_E003_00_DEM.tif"
    served = shutil.copytree(product.parent, tmp_path / "served")
    (served / "dem.tif").rename(served / tile)
    write_raster(
        served / "geoid.tif", np.zeros((18, 36)), crs="EPSG:4326", transform=Affine(10, 0, -180, 0, -10, 90)
    )
    write_item(served / product.name)
    with serving(served) as host:
        report = tilereg.mosaic(
            reference=pair[0],
            scenes=f"http://{host}/item.json",
            output=tmp_path / "out",
            dem="copernicus",
            dem_url=f"http://{host}/{{tile}}.tif",
            geoid_url=f"http://{host}/geoid.tif",
            dem_cache=tmp_path / "cache",
            **SETTINGS,
        )
    assert [scene["status"] for scene in report["scenes"]] == ["used"]
    assert_as_applied(tmp_path / "out/mosaic.tif", tmp_path / "out/scenes/s1")


@pytest.mark.parametrize(
    ("settings", "bands"),
    [({}, ["VV"]), ({"polarisation": "vh"}, ["VH"]), ({"asset": ["vh", "vv"]}, ["VH", "VV"])],
)
def test_an_items_channels_are_chosen_by_polarisation_or_by_asset(pair, inputs, tmp_path, settings, bands):
    job = {"reference": pair[0], "scenes": write_item(inputs[0]), "output": tmp_path, "height": 0}
    (opened,) = BlockInputs(MosaicSettings(**job, **settings, calibrate="sigma0")).scenes
    assert [channel.polarisation for channel in opened.scene.content.calibration.channels] == bands


def test_assets_that_contradict_the_polarisation_are_refused(pair, inputs, tmp_path):
    job = {"reference": pair[0], "scenes": write_item(inputs[0]), "output": tmp_path, "height": 0}
    (skipped,) = BlockInputs(MosaicSettings(**job, asset=["vv", "vh"], polarisation="vh")).skipped
    assert "it is vh, but the assets of s1 are VV and VH" in skipped.reason


def test_a_stack_calibrates_its_radar_dates_and_keeps_its_optical_ones(
    pair, inputs, assert_as_applied, tmp_path
):
    optical = shutil.copy(pair[0], tmp_path / "optical_20240305.tif")
    output, fast = tmp_path / "out", {"max_shift": 12, "model": "shift", "point_spacing": 48}
    stack = tilereg.stack(
        [write_item(inputs[0]), optical], pair[0], output=output, dem=inputs[1], **fast, **SETTINGS
    )
    assert list(stack.dates.status) == ["used", "used"]
    assert [path.parent.name for path in output.glob("scenes/*/local_incidence.tif")] == ["s1"]
    assert_as_applied(output / "scenes/s1/registered.tif", output / "scenes/s1")
    with rasterio.open(output / "scenes/s1/registered.tif") as date:
        decibels = date.read()
    in_the_cube = stack.warp().isel(time=0).sel(band=["VV", "VH"])
    assert np.nanmedian(np.abs(in_the_cube.to_numpy() - decibels)) < 0.01
    assert list(in_the_cube["BACKSCATTER"]) == [SETTINGS["calibrate"]] * 2


def test_a_stack_refuses_to_calibrate_arrays_or_optical_dates_alone(pair):
    with pytest.raises(tilereg.InputError, match=r"setting calibrate: .* no date is one"):
        tilereg.stack([rioxarray.open_rasterio(pair[0])] * 2, calibrate="sigma0")


def test_larger_pixels_hold_the_mean_power(applied):
    numbers = applied("--resampling", "nearest")
    mean = (np.nanmean(numbers**2) - 1.1 * sentinel1_noise(300, 250)) / sentinel1_gain(300, 250) ** 2
    assert np.nanmean(applied("--calibrate", "sigma0", "--resolution", 60)) == pytest.approx(mean, rel=0.02)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"calibrate": "sigma0"}, "for Sentinel-1 GRD"),
        ({"terrain_layers": True}, "need a raw SAR product"),
        ({"decibels": True}, "set calibrate"),
        ({"polarisation": "all"}, "not a raw SAR product"),
    ],
)
def test_no_setting_is_ignored_on_an_ordinary_image(pair, settings, cause):
    with pytest.raises(tilereg.InputError, match=cause):
        tilereg.register(*pair, **settings)
