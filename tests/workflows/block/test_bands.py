"""Bands are matched by name and unit. Scenes are laid where their georeferencing puts them, with no matching."""

import numpy as np
import pytest
import rasterio

from tests.support.mosaic_scenes import cut, write_reference, write_scene
from tests.support.stac import item, page, save
from tilereg.io.results.store import Store
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block import inspection
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.bands import mosaic_bands
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.block.settings import MosaicSettings
from tilereg.workflows.mosaic.composing import Composer

POWER = (cut("a")[:96, :96] / 2e4 + 0.01).astype("float32")
DECIBELS = 10 * np.log10(POWER)
NUMBERS = np.rint(POWER * 1e4).astype("uint16")
MIDDLE = np.s_[..., 8:-8, 8:-8]


@pytest.fixture
def scene(tmp_path):
    def write(name, pixels, names=(), unit=None, scale=1, offset=0, **profile):
        path = write_scene(tmp_path / f"{name}.tif", "a", np.asarray(pixels), error=(0, 0), **profile)
        with rasterio.open(path, "r+") as raster:
            raster.transform = rasterio.Affine(10, 0, raster.transform.c, 0, -10, raster.transform.f)
            raster.scales, raster.offsets = [scale] * raster.count, [offset] * raster.count
            raster.descriptions, raster.units = names or raster.descriptions, [unit] * raster.count
        return path

    return write


@pytest.fixture
def compose(tmp_path):
    """Return the mosaic's bands, and its physical values. Scenes that are listed later lie on top."""

    def run(*scenes, **settings):
        job = {"reference": write_reference(tmp_path), "scenes": scenes, "output": tmp_path / "out"}
        inputs, store = (
            BlockInputs(MosaicSettings(**job, **{"composite": "first"} | settings)),
            Store(tmp_path / "store"),
        )
        assert not inspection.unreadable(inputs.scenes, store, Runner()) and not inputs.skipped
        bands = mosaic_bands(inputs, inputs.scenes, inspection.medians(inputs.scenes, store))
        placed = [
            PlacedScene(one, one.nominal, one.outline) for one in inputs.scenes if one.name in bands.of_scene
        ]
        Composer(inputs, placed[::-1], bands, store).write(tmp_path, Runner())
        save(
            tmp_path / "out/report.json",
            {"layout": bands.layout.as_dict(), "settings": inputs.settings.model_dump(mode="json")},
        )
        with rasterio.open(tmp_path / "mosaic.tif") as found:
            stored = found.read(masked=True).astype(float).filled(np.nan)
            return bands, stored * np.reshape(found.scales, (-1, 1, 1)) + np.reshape(
                found.offsets, (-1, 1, 1)
            )

    return run


def stored(pixels, **described):
    return {"pixels": pixels, **described}


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (stored(DECIBELS, unit="dB"), stored(POWER, unit="linear"), DECIBELS),
        (stored(POWER, unit="m2/m2"), stored(DECIBELS, names=["Sigma0_VV_db"]), POWER),
        (stored(POWER, names=["Intensity_VV"]), stored(np.sqrt(POWER), names=["Amplitude_VV"]), POWER),
        (
            stored(POWER, unit="linear"),
            stored((DECIBELS * 1000).astype("int16"), unit="dB", scale=1e-3),
            POWER,
        ),
        (stored(NUMBERS, scale=1e-4), stored(NUMBERS + 1000, scale=1e-4, offset=-0.1), POWER),
        (stored(POWER), stored(NUMBERS, scale=1e-4, nodata=0), POWER),
        (
            stored([POWER, POWER / 4], names=["VV", "VH"]),
            stored([POWER / 4, POWER], names=["vh", "vv"]),
            [POWER, POWER / 4],
        ),
        (stored(POWER, names=["B04_20240301"]), stored([POWER / 4, POWER], names=["B3", "B4"]), POWER),
    ],
)
def test_a_scene_is_converted_to_the_mosaics_bands(scene, compose, first, second, expected):
    bands, found = compose(scene("first", **first), scene("second", **second))
    assert list(bands.of_scene) == ["first", "second"]
    np.testing.assert_allclose(np.squeeze(found)[MIDDLE], np.asarray(expected)[MIDDLE], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (
            stored(POWER, names=["VV"]),
            stored(POWER, names=["VH"]),
            "has band VH of float32, and the mosaic has band VV",
        ),
        (stored(POWER, name="a_VV"), stored(POWER, name="b.vh"), "has band VH"),
        (stored(POWER, names=["Sigma0_VV"]), stored(POWER, names=["Gamma0_VV"]), "has band Gamma0_VV"),
        (stored(POWER), stored(DECIBELS), "seems to be in decibels"),
        (stored(DECIBELS, unit="dB"), stored(POWER), "seems to be not in decibels"),
        (stored(POWER, unit="K"), stored(POWER, unit="dB"), "cannot be converted"),
        (stored(NUMBERS, scale=1e-4), stored(NUMBERS), "no unit relates"),
        (stored(NUMBERS, scale=1e-4), stored(NUMBERS.astype("float32")), "no unit relates"),
    ],
)
def test_a_scene_that_measures_something_else_is_left_out(scene, compose, first, second, reason):
    bands, _ = compose(scene(**{"name": "first"} | first), scene(**{"name": "second"} | second))
    assert len(bands.of_scene) == 1 and reason in bands.incompatible[0].reason


def test_the_bands_outlast_a_new_majority_until_the_job_chooses_others(scene, compose):
    dual = scene("dual", [POWER, POWER / 4], ["VV", "VH"])
    singles = [scene(name, POWER, ["VV"]) for name in "ab"]
    compose(dual)
    bands, found = compose(*singles, dual)
    assert len(found) == 2 and list(bands.of_scene) == ["dual"]
    bands, found = compose(*singles, dual, bands="vv")
    assert len(found) == 1 and len(bands.of_scene) == 3 and not bands.warnings
    assert "no place for band VH, of 1" in compose(*singles, dual)[0].warnings[0]


def test_the_first_releases_mosaic_keeps_the_bands_of_its_scenes(scene, compose, tmp_path):
    dual = scene("dual", [POWER, POWER / 4], ["VV", "VH"])
    save(tmp_path / "out/report.json", {"scenes": [{"name": "dual", "source": str(dual), "status": "used"}]})
    assert len(compose(*(scene(name, POWER, ["VV"]) for name in "ab"), dual)[1]) == 2


def test_assets_are_bands_with_the_items_scale_and_nodata_and_its_cloud_asset(scene, compose, tmp_path):
    holed, classes = NUMBERS + 1000, np.full(POWER.shape, 4, "uint8")
    holed[20:30, 20:30], classes[50:60, 50:60] = 7, 9
    stated = {"raster:bands": [{"scale": 1e-4, "offset": -0.1, "nodata": 7}]}
    red = {"href": str(scene("red", holed)), **stated}
    path = save(
        tmp_path / "items.json",
        page([item("a", red=red, nir=scene("nir", POWER), scl=scene("scl", classes))]),
    )
    clouds = {"cloud_mask": "SCL", "cloud_classes": [8, 9]}
    expected = np.where(classes == 9, np.nan, [POWER, np.where(holed == 7, np.nan, POWER)])
    for assets, wanted in (["nir", "red"], expected), ("red", expected[1:]):
        np.testing.assert_allclose(compose(path, asset=assets, **clouds)[1], wanted, atol=1e-4)


@pytest.mark.parametrize("settings", [{"composite": "median"}, {"composite": "feather", "balance": True}])
def test_a_class_layer_is_neither_blended_nor_balanced(scene, compose, settings):
    paths = [
        scene(f"s{gain}", [NUMBERS * gain, np.full_like(NUMBERS, 4 * gain)], ["B04", "SCL"])
        for gain in (1, 2)
    ]
    _, (red, classes) = compose(*paths, **settings)
    assert set(classes.ravel()) <= {4, 8} and np.median(red / NUMBERS) == pytest.approx(1.5, abs=0.05)


def test_the_median_is_that_of_the_clear_dates(scene, compose, tmp_path, monkeypatch):
    monkeypatch.setattr("tilereg.tiling.output.composition._MOST_VALUES_FOR_A_MEDIAN", 10_000)
    values = np.random.default_rng(0).uniform(1, 2, (4, 96, 96)).astype("float32")
    clouds = np.zeros(values.shape, "uint8")
    clouds[0, :40], clouds[1, :, 30:], clouds[:, 90:, 90:] = 1, 255, 1
    for day in range(4):
        scene(f"in/{day}", values[day]), scene(f"in/{day}_cloud", clouds[day])
    _, found = compose(tmp_path / "in/*.tif", composite="median", cloud_mask="{folder}/{stem}_c*.tif")
    expected = np.ma.median(np.ma.array(values, mask=clouds), axis=0).filled(np.nan)
    np.testing.assert_allclose(found[0], expected, rtol=1e-4)


def test_a_cloud_that_no_mask_names_does_not_bend_the_balance(scene, compose):
    cloudy = POWER.copy()
    cloudy[:50, :60] = 5
    _, found = compose(scene("cloudy", cloudy), scene("clear", POWER), balance=True)
    np.testing.assert_allclose(found[0], POWER, rtol=0.01)
