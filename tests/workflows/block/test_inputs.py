"""Which scenes a job takes, by their dates and their cloud masks. Nothing is matched."""

import json
from datetime import date

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_bounds

from tests.support.mosaic_scenes import write_reference, write_scene
from tests.support.stac import answering, catalogue, link, page
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.block.settings import MosaicSettings


@pytest.fixture
def inputs(tmp_path):
    job = {
        "reference": write_reference(tmp_path),
        "scenes": tmp_path / "in/*.tif",
        "output": tmp_path / "out",
    }
    return lambda **settings: BlockInputs(MosaicSettings(**job | settings))


def reasons(inputs):
    return {one.name: f"{one.status}: {one.reason}" for one in inputs.skipped}


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-03-01", "2024-03-31"],
        [date(2024, 3, 1), date(2024, 3, 31)],
        "2024-03/2024-03",
        ["2024/3/1", 20240331],
        ["2024-03-01T01:00:00+01:00", "2024-03-31 23:30"],
    ],
)
def test_dates_take_both_days_whole_and_no_scene_by_its_files_time(inputs, tmp_path, dates):
    for name in "20240229T235959", "20240301", "20240331T230000", "20240401", "tagged", "undated":
        write_scene(tmp_path / f"in/{name}.tif", "a")
    with rasterio.open(tmp_path / "in/tagged.tif", "r+") as raster:
        raster.update_tags(TIFFTAG_DATETIME="2024:03:11 05:11:22")
    found = inputs(dates=dates)
    assert [one.name for one in found.scenes] == ["20240301", "20240331T230000", "tagged"]
    assert [one.status for one in found.skipped] == ["outside", "outside", "unreadable"]
    assert len(inputs(dates=["2024-03-31", ".."]).scenes) == 2


def test_a_product_is_dated_by_its_annotation(inputs, data, tmp_path):
    product = min((data / "kilimanjaro").glob("*.SAFE"))
    (tmp_path / "renamed").symlink_to(product)
    (scene,) = inputs(scenes=tmp_path / "renamed", height=1000).scenes
    assert scene.acquired_from == "metadata" and f"{scene.acquired:%Y%m%dT%H%M}" in product.name


def test_only_radar_may_lack_its_cloud_mask(inputs, tmp_path):
    for name in "optical", "far", "s1_vv":
        write_scene(tmp_path / f"in/{name}.tif", "a")
    write_scene(tmp_path / "in/far_mask.tif", "a", error=(9000, 0))
    found = inputs(cloud_mask="{folder}/{stem}_mask.tif")
    assert [one.name for one in found.scenes] == ["s1_vv"] and len(found.listed) == 3
    assert "optical_mask.tif is missing" in reasons(found)["optical"] and "beside" in reasons(found)["far"]


@pytest.mark.parametrize(("layer", "clear", "cloud"), [("SCL", 4, 9), ("QA_PIXEL", 21824, 22280)])
def test_a_well_known_layer_needs_no_classes_as_a_file_or_as_a_band(inputs, tmp_path, layer, clear, cloud):
    cloudy = np.indices((300, 300)).sum(axis=0) < 200
    values = np.where(cloudy, cloud, clear).astype("uint16")
    write_scene(tmp_path / f"a_{layer}.tif", "a", values)
    with rasterio.open(
        write_scene(tmp_path / "in/a.tif", "a", np.stack([values * 0 + 1, values])), "r+"
    ) as raster:
        raster.descriptions = "red", layer
    for cloud_mask in str(tmp_path / f"{{stem}}_{layer}.tif"), layer.lower():
        (scene,) = inputs(cloud_mask=cloud_mask).scenes
        np.testing.assert_array_equal(scene.clouds[0].is_masked(scene.scene.geometry.extent, (1, 1)), cloudy)


def test_an_api_is_asked_for_the_ground_of_the_reference_or_of_the_bounds(inputs, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with answering({"/": catalogue(link("search", "/search"), conformsTo=[]), "/search": page([])}) as (
        base,
        asked,
    ):
        with rasterio.open(tmp_path / "reference.tif") as reference:
            ground = transform_bounds(reference.crs, 4326, *reference.bounds)
        for settings, box in (
            ({}, ground),
            ({"crs": 4326, "bounds": (179, -17, 181, -16)}, (179, -17, -179, -16)),
        ):
            found = inputs(scenes=f"{base}/?key=SECRET", collections="s1", **settings)
            np.testing.assert_allclose(json.loads(f"[{asked[-1].query['bbox']}]"), box, atol=1e-4)
            assert found.empty_sources == [f"{base}/"]
