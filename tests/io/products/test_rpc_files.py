import os
import re
import shutil

import numpy as np
import pytest
import rasterio

from tests.support.sensor_oracles import blank_image, gdal_pixels, scattered, surroundings
from tests.support.servers import serving
from tests.support.simulated_sensors import synthetic_rpc
from tilereg.errors import InputError
from tilereg.io.products.rpc_files import find_rpc_sidecar, image_rpc, read_rpc, rpc_from_tags, rpc_text
from tilereg.io.raster.opening import open_scene

RPC = synthetic_rpc()
TEXT = rpc_text(RPC)


def image_with_sidecar(sidecar, folder):
    """Put a vendor's file under the name by which GDAL reads its syntax."""
    text = sidecar.read_text()
    if "Dimap_Document" in text:
        (folder / "DIM_scene.XML").write_text("<Dimap_Document><Raster_Data/></Dimap_Document>")
        shutil.copyfile(sidecar, folder / "RPC_scene.XML")
        return blank_image(folder / "IMG_scene_R1C1.TIF")
    ending = ".XML" if "<isd>" in text else ".RPB" if "BEGIN_GROUP" in text else "_RPC.TXT"
    shutil.copyfile(sidecar, folder / f"scene{ending}")
    return blank_image(folder / "scene.tif")


def assert_agrees_with_gdal(rpc, image):
    scale = np.array([rpc.column_scale, rpc.row_scale])
    pixels = scattered(*2 * scale, margin_px=1000)[0] + (rpc.column_offset, rpc.row_offset) - scale
    heights_m = np.linspace(*rpc.height_range_m, len(pixels))
    lon_lat = rpc.to_ground(pixels, heights_m)
    theirs = gdal_pixels(image, lon_lat, heights_m)
    assert np.abs(theirs - pixels).max() < 1e-5
    assert np.abs(theirs - rpc.to_pixel(lon_lat, heights_m)).max() < 1e-6


def test_every_vendors_file_projects_as_in_gdal(data, tmp_path_factory):
    sidecars = sorted((data / "rpc_files").iterdir())
    assert len(sidecars) >= 9
    for sidecar in sidecars:
        assert_agrees_with_gdal(
            read_rpc(sidecar), image_with_sidecar(sidecar, tmp_path_factory.mktemp("rpc"))
        )


@pytest.mark.parametrize("name", ["quickbird/raw.tif", "pleiades/img_01.tif", "pleiades/img_02.tif"])
def test_real_tags_project_as_in_gdal(data, name):
    with rasterio.open(data / name) as dataset:
        assert_agrees_with_gdal(image_rpc(dataset), data / name)


def test_no_vendors_rpc_folds_distant_ground_into_its_image(data):
    for sidecar in [*(data / "rpc_files").iterdir(), *(data / "sar_metadata").glob("ICEYE*")]:
        rpc = read_rpc(sidecar)
        lon_lat = surroundings(rpc.lon_offset, rpc.lat_offset, 10)
        distant = np.abs(lon_lat - (rpc.lon_offset, rpc.lat_offset)).max(axis=1) > 1.5
        assert np.isnan(rpc.to_pixel(lon_lat[distant], rpc.height_offset_m)).all()


@pytest.mark.parametrize("lon", [12.5, -179.999])
def test_gdal_reads_the_written_text_without_loss(tmp_path, lon):
    rpc = synthetic_rpc(lon=lon)
    image = blank_image(tmp_path / "scene.tif")
    (tmp_path / "scene_RPC.TXT").write_text(rpc_text(rpc))
    assert_agrees_with_gdal(rpc, image)
    with rasterio.open(image) as dataset:
        assert rpc_from_tags(dataset) == read_rpc(tmp_path / "scene_RPC.TXT") == rpc


def test_rpb_syntax_is_read_under_gaofen3s_extension(tmp_path):
    (tmp_path / "a_RPC.TXT").write_text(TEXT)
    with rasterio.open(blank_image(tmp_path / "a.tif")) as dataset:
        profile = dataset.profile | {"rpcs": dataset.rpcs, "RPB": "YES", "PROFILE": "BASELINE"}
    rasterio.open(tmp_path / "b.tif", "w", **profile).close()
    (tmp_path / "b.RPB").rename(tmp_path / "b.rpc")
    with rasterio.open(tmp_path / "b.tif") as dataset:
        rpc = image_rpc(dataset)
    assert_agrees_with_gdal(rpc, tmp_path / "a.tif")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-16"),
        TEXT.lower().strip().encode(),
        ("# Zürich, LINE_OFF: was 3\n" + TEXT.replace(": ", " \t=\xa0")).encode("cp1252"),
        "\n".join(TEXT.splitlines()[::-1]).encode(),
    ],
    ids=["mark", "utf-16", "lower case", "comment", "reversed"],
)
def test_text_as_people_save_it_gives_the_same_rpc(tmp_path, content):
    (tmp_path / "rpc.txt").write_bytes(content)
    assert read_rpc(tmp_path / "rpc.txt") == RPC


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no LINE_OFF"),
        (TEXT[: TEXT.index("SAMP_DEN_COEFF_17")], "no SAMP_DEN_COEFF_17"),
        (TEXT.replace("399.5", "399,5"), "LINE_OFF is '399,5"),
        (TEXT.replace("399.5", "nan"), "not finite"),
        (TEXT.replace("LINE_SCALE: 500.0", "LINE_SCALE: 0"), "scale or a denominator of zero"),
        (re.sub(r"(SAMP_NUM_COEFF_\d+): .*", r"\1: 0", TEXT), "onto a line"),
        (TEXT + "LINE_OFF: 7", "more than one RPC"),
        ("<Dimap_Document/>", "Inverse_Model"),
        ("<isd><RPB>", "truncated"),
    ],
    ids=range(9),
)
def test_damaged_files_are_named_with_the_cause(tmp_path, text, cause):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.txt.*{cause}"):
        read_rpc(tmp_path / "bad.txt")


@pytest.mark.parametrize(
    "name", ["Scene_RPC.TXT", "scene_rpc.txt", "Scene.RPB", "Scene.rpc", "Scene.tif.rpc"]
)
def test_sidecars_are_found_in_any_letter_case(tmp_path, name):
    (tmp_path / "other_RPC.TXT").touch()
    assert find_rpc_sidecar(tmp_path / "Scene.tif") is None
    (tmp_path / name).touch()
    assert find_rpc_sidecar(tmp_path / "Scene.tif") == tmp_path / name


def test_an_archives_folder_is_not_listed_for_each_scene_yet_a_new_sidecar_is_found(tmp_path, monkeypatch):
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: listed.append(folder) or listdir(folder))
    os.utime(tmp_path, (0, 0))
    assert not any(find_rpc_sidecar(tmp_path / f"{number}.tif") for number in range(100))
    assert len(listed) < 50
    (tmp_path / "7.rpb").touch()
    assert find_rpc_sidecar(tmp_path / "7.tif") == tmp_path / "7.rpb"


@pytest.mark.parametrize("neo", [False, True])
def test_a_dimap_product_has_its_rpc_by_its_dim_file_and_by_its_image(data, tmp_path, neo):
    """No real Pléiades Neo file is at hand, so a real Pléiades one is given Neo's names. GDAL reads both."""
    renamed = {"Inverse_Model>": "GroundtoImage_Values>", "Direct_Model>": "ImagetoGround_Values>"}
    renamed |= {"PHR_SENSOR": "PNEO_SENSOR"}
    for source in (data / "dimap").iterdir():
        text = source.read_text()
        for old, new in renamed.items() if neo and source.name.startswith("RPC") else ():
            text = text.replace(old, new)
        (tmp_path / source.name).write_text(text)
    dim = next(tmp_path.glob("DIM_*"))
    image = tmp_path / f"IMG_{dim.stem[4:]}_R1C1.JP2"
    rasterio.open(image, "w", "GTiff", 32824, 15169, 1, dtype="uint16", tiled=True, sparse_ok=True).close()
    for path in dim, image:
        scene = open_scene(path, "moving")
        assert scene.geometry.crs is None and round(scene.sensor_geometry.sensor.row_offset) == 7584 + neo
        assert_agrees_with_gdal(scene.sensor_geometry.sensor, path)
    assert find_rpc_sidecar(image.with_name(f"IMG_{dim.stem[4:]}_RGB_R1C1.TIF")).name.startswith("RPC_")
    next(tmp_path.glob("RPC_*")).unlink()
    assert "RPC_*.XML cannot be found" in open_scene(dim, "moving").warnings[0]


def test_a_sidecar_is_found_at_a_url(tmp_path):
    blank_image(tmp_path / "scene.tif")
    (tmp_path / "scene_rpc.txt").write_text(TEXT)
    with serving(tmp_path) as host:
        assert open_scene(f"http://{host}/scene.tif?key=1", "moving").sensor_geometry.sensor == RPC


def test_an_image_without_an_rpc_has_none(tmp_path):
    with rasterio.open(blank_image(tmp_path / "plain.tif")) as dataset:
        assert image_rpc(dataset) is None
