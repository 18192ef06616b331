import json
import shutil

import numpy as np
import pytest
import rasterio
from affine import Affine

import tilereg
from tests.support.raw_scenes import CENTRE, on_hills, radar_pixels, write_dem
from tests.support.servers import serving
from tests.support.simulated_sensors import (
    SimulatedRadar,
    sentinel1_gain,
    sentinel1_noise,
    write_raster,
    write_sentinel1,
)

RADAR = SimulatedRadar(**CENTRE)
SETTINGS = {"calibrate": "gamma0", "decibels": True, "polarisation": "all", "terrain_layers": True}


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


def test_a_mosaic_takes_the_same_settings_for_a_stac_item_at_a_url(pair, inputs, folder, tmp_path):
    product, tile = inputs[0], "Copernicus_DSM_COG_10_N45_00_E003_00_DEM.tif"
    served = shutil.copytree(product.parent, tmp_path / "served")
    (served / "dem.tif").rename(served / tile)
    write_raster(
        served / "geoid.tif", np.zeros((18, 36)), crs="EPSG:4326", transform=Affine(10, 0, -180, 0, -10, 90)
    )
    image = next(product.glob("measurement/*-vv-*")).relative_to(product.parent)
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "s1", "geometry": None, "links": []}
    item |= {"properties": {"datetime": "2024-03-01T05:11:22Z"}, "assets": {"vv": {"href": str(image)}}}
    (served / "item.json").write_text(json.dumps(item))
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
    for name, in_the_mosaic, tolerance in (
        ("registered.tif", "mosaic.tif", 0.1),
        ("local_incidence.tif", "scenes/s1/local_incidence.tif", 0.01),
    ):
        with (
            rasterio.open(folder / name) as pairs,
            rasterio.open(tmp_path / "out" / in_the_mosaic) as mosaics,
        ):
            assert (mosaics.descriptions, mosaics.units) == (pairs.descriptions, pairs.units)
            apart = mosaics.read(window=mosaics.window(*pairs.bounds), boundless=True) - pairs.read()
        assert np.nanmedian(np.abs(apart)) < tolerance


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
