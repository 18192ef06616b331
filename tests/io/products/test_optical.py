"""Small Sentinel-2 and Landsat products, laid out as the real ones are."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine

import tilereg
from tests.support import scenes
from tests.support.bands import planes_of, written
from tests.support.scenes import TRANSFORM, write
from tests.support.servers import serving
from tilereg.geometry.window import Window
from tilereg.io.raster.opening import open_scene
from tilereg.io.times import time_in_tags
from tilereg.tiling.sampling.decoded import read_pixels

IMAGE = (3000 + 300 * scenes.texture(96, 120)).astype("uint16")
CLOUD = np.zeros(IMAGE.shape, bool)
CLOUD[12:36, 24:60] = True
LANDSAT = "LC08_L2SP_028030_20200114_20200824_02_T1"


def hidden(scene):
    return scene.masks[0].is_masked(scene.geometry.extent, (1, 1))


def jp2(path, pixels, metres):
    path.parent.mkdir(parents=True, exist_ok=True)
    step = metres // 10
    options = {"reversible": True, "quality": 100, "transform": TRANSFORM * Affine.scale(step)}
    write(path, np.ascontiguousarray(pixels[..., ::step, ::step]), "JP2OpenJPEG", **options)


def safe(folder, level, bands, characteristics=""):
    """`bands` maps (name, metres) to pixels of 10 m, or to None for a file that is only listed."""
    root, listed = folder / f"S2B_MSIL{level}_20220413T150759_N0400_R025_T31UDQ_20220414T082126.SAFE", ""
    for (band, metres), pixels in bands.items():
        name = f"R{metres}m/T31UDQ_20220413_{band}_{metres}m" if level == "2A" else f"T31UDQ_20220413_{band}"
        listed += f"<IMAGE_FILE>GRANULE/tile/IMG_DATA/{name}</IMAGE_FILE>"
        if pixels is not None:
            jp2(root / f"GRANULE/tile/IMG_DATA/{name}.jp2", pixels, metres)
    (root / f"MTD_MSIL{level}.xml").write_text(
        f'<n1:Product xmlns:n1="x"><PRODUCT_START_TIME>2022-04-13T15:07:59.024Z</PRODUCT_START_TIME>{listed}'
        f"<Product_Image_Characteristics>{characteristics}</Product_Image_Characteristics></n1:Product>"
    )
    return root


@pytest.fixture(scope="module")
def level_2a(tmp_path_factory):
    bands = {("B04", 20): IMAGE * 0, ("B04", 10): IMAGE, ("B01", 60): IMAGE + 1, ("B8A", 20): IMAGE + 2}
    bands |= {
        ("B12", 20): None,
        ("TCI", 10): CLOUD.astype("uint8"),
        ("SCL", 20): 4 + 5 * CLOUD.astype("uint8"),
    }
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{at}">{-1000 - at}</BOA_ADD_OFFSET>' for at in range(13))
    return safe(tmp_path_factory.mktemp("unpacked"), "2A", bands, offsets)


def zipped(root, folder):
    return Path(shutil.make_archive(folder / root.stem, "zip", root.parent))


def assert_level_2a(scene):
    bands = scene.content.bands
    assert [band.name for band in bands] == ["B01", "B04", "B8A", "SCL"]
    assert [band.offset for band in bands] == pytest.approx([-0.1, -0.1003, -0.1008, 0])
    repeated = [IMAGE[::step, ::step].repeat(step, 0).repeat(step, 1) for step in (6, 2)]
    np.testing.assert_array_equal(planes_of(scene), [repeated[0] + 1, IMAGE, repeated[1] + 2, 4 + 5 * CLOUD])
    np.testing.assert_array_equal(hidden(scene), CLOUD)
    assert scene.bands_to_match(None, "band") == scene.bands_to_match("red", "band") == (2,)
    assert (scene.content.dtype, scene.content.nodata, scene.geometry.transform) == ("uint16", 0, TRANSFORM)
    assert time_in_tags(scene.content.tags).day == 13 and "lacks the files of B12" in scene.notes[1]


@pytest.mark.parametrize(
    "form",
    [lambda root, _: root, lambda root, _: root.parent, lambda root, _: root / "MTD_MSIL2A.xml", zipped],
)
def test_level_2a_gives_each_band_at_its_finest_with_its_offset(level_2a, tmp_path, form):
    assert_level_2a(open_scene(form(level_2a, tmp_path), "moving"))


def test_a_product_at_a_url(level_2a, tmp_path):
    shutil.copytree(level_2a, tmp_path / level_2a.name)
    with serving(tmp_path) as host:
        for name in zipped(level_2a, tmp_path).name, f"{level_2a.name}/MTD_MSIL2A.xml?key=secret":
            assert_level_2a(open_scene(f"http://{host}/{name}", "moving"))


@pytest.mark.parametrize("polygons", [False, True])
def test_level_1c_hides_its_opaque_clouds_and_not_its_cirrus(tmp_path, polygons):
    root = safe(tmp_path, "1C", {("B03", 10): IMAGE}, "<QUANTIFICATION_VALUE>5000</QUANTIFICATION_VALUE>")
    quality = root / "GRANULE/tile/QI_DATA"
    quality.mkdir()
    if polygons:
        rings = {"OPAQUE": [(24, 12), (60, 12), (60, 36), (24, 36)], "CIRRUS": [(0, 0), (99, 0), (0, 90)]}
        features = "".join(
            f"<MaskFeature><maskType>{kind}</maskType><exterior><LinearRing><posList>"
            f"{' '.join(str(value) for corner in ring for value in TRANSFORM * corner)}</posList></LinearRing>"
            "</exterior></MaskFeature>"
            for kind, ring in rings.items()
        )
        (quality / "MSK_CLOUDS_B00.gml").write_text(f"<Mask>{features}</Mask>")
    else:
        jp2(quality / "MSK_CLASSI_B00.jp2", np.stack([CLOUD, ~CLOUD, ~CLOUD]).astype("uint8"), 60)
    scene = open_scene(root, "reference")
    np.testing.assert_array_equal(hidden(scene), CLOUD)
    assert (scene.content.bands[0].scale, scene.content.bands[0].offset) == (2e-4, 0)


def landsat(folder, layers, groups, suffix="txt", stem=LANDSAT):
    folder.mkdir(exist_ok=True)
    for layer, (pixels, profile) in layers.items():
        write(folder / f"{stem}_{layer}.TIF", pixels, **profile)
    groups = {"PRODUCT_CONTENTS": {f"FILE_NAME_{one}": f"{stem}_{one}.TIF" for one in layers}} | groups
    entry, group = {
        "txt": ('    {0} = "{1}"\r\n', "  GROUP = {0}\r\n{1}  END_GROUP = {0}\r\n"),
        "xml": ("<{0}>{1}</{0}>", "<{0}>{1}</{0}>"),
    }.get(suffix, ("", ""))
    inner = "".join(
        group.format(key, "".join(entry.format(*one) for one in values.items()))
        for key, values in groups.items()
    )
    text = group.format("LANDSAT_METADATA_FILE", inner) or json.dumps({"LANDSAT_METADATA_FILE": groups})
    (folder / f"{stem}_MTL.{suffix}").write_text(text)
    return folder / f"{stem}_MTL.{suffix}"


QUALITY = np.where(CLOUD, 22280, 21824).astype("uint16")
LEVEL_2 = {
    "ST_B10": (IMAGE + 9, {"nodata": 0}),
    "SR_B4": (IMAGE, {"nodata": 0}),
    "QA_PIXEL": (QUALITY, {"nodata": 1}),
    "QA_RADSAT": (CLOUD.astype("uint16"), {}),
}
GROUPS = {
    "IMAGE_ATTRIBUTES": {"DATE_ACQUIRED": "2020-01-14", "SCENE_CENTER_TIME": "17:05:26.1234560Z"},
    "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {
        "REFLECTANCE_MULT_BAND_4": "3e-05",
        "REFLECTANCE_ADD_BAND_4": "-0.2",
    },
    "LEVEL1_RADIOMETRIC_RESCALING": {
        "REFLECTANCE_MULT_BAND_4": "2.0000E-05",
        "REFLECTANCE_ADD_BAND_4": "-0.1",
    },
}


@pytest.mark.parametrize("form", ["txt", "xml", "json", "folder", "tar"])
def test_landsat_level_2_keeps_every_layer_and_its_own_scales(tmp_path, form):
    mtl = landsat(tmp_path / "in", LEVEL_2, GROUPS, form if form in ("xml", "json") else "txt")
    source = {"folder": mtl.parent, "tar": shutil.make_archive(tmp_path / LANDSAT, "tar", mtl.parent)}.get(
        form, mtl
    )
    scene = open_scene(source, "moving")
    np.testing.assert_array_equal(hidden(scene), CLOUD)
    assert scene.bands_to_match(None, "band") == (1,) and time_in_tags(scene.content.tags).hour == 17
    with rasterio.open(written(scene, tmp_path, Affine.identity())) as out:
        assert (out.descriptions, out.dtypes[0]) == (("SR_B4", "ST_B10", "QA_PIXEL", "QA_RADSAT"), "uint16")
        assert (out.scales, out.offsets) == ((3e-5, 0.00341802, 1, 1), (-0.2, 149, 0, 0))
        np.testing.assert_array_equal(out.read(masked=True).filled(7), [IMAGE, IMAGE + 9, QUALITY, CLOUD])


def test_landsat_level_1_averages_its_pan_band_whose_grid_shares_the_pixels_centres(tmp_path):
    ramp = np.indices((191, 239))[1].astype("uint16") * 10 + 100
    pan = ramp, {"transform": TRANSFORM * Affine.translation(0.25, 0.25) * Affine.scale(0.5)}
    groups = {"LEVEL1_RADIOMETRIC_RESCALING": GROUPS["LEVEL1_RADIOMETRIC_RESCALING"]}
    mtl = landsat(tmp_path, {"B4": (IMAGE, {}), "B8": pan}, groups, stem=LANDSAT.replace("L2SP", "L1TP"))
    scene = open_scene(mtl, "moving")
    assert (scene.geometry.transform, scene.content.bands[0].scale) == (TRANSFORM, 2e-5)
    for window in Window(1, 1, 119, 95), Window(71, 9, 110, 30):
        found = read_pixels(scene.file, window, (2,), scene.content)[0][0]
        np.testing.assert_array_equal(found, ramp[::2, ::2][window.within(scene.geometry.extent)])


def test_what_cannot_be_read_is_named(level_2a, tmp_path):
    def refused(source, message):
        with pytest.raises(tilereg.InputError, match=message):
            planes_of(open_scene(source, "moving"))

    root = shutil.copytree(level_2a, tmp_path / level_2a.name)
    next(root.rglob("*B8A*.jp2")).write_bytes(b"")
    refused(root, r"B8A_20m\.jp2 is not a raster")
    (root / "MTD_MSIL2A.xml").write_text("<cut")
    refused(root, r"MTD_MSIL2A\.xml is damaged")
    (root / "MTD_MSIL2A.xml").unlink()
    refused(root, r"SAFE has no MTD_MSIL1C\.xml or MTD_MSIL2A\.xml")
    mtl = landsat(tmp_path / "in", LEVEL_2, GROUPS)
    tar = Path(shutil.make_archive(tmp_path / "cut", "tar", mtl.parent))
    tar.write_bytes(tar.read_bytes()[:60_000])
    refused(tar, r"cut\.tar is a compressed, damaged or truncated tar")
    mtl.write_text(mtl.read_text().replace("3e-05", "three"))
    refused(mtl, r"MTL\.txt is damaged: REFLECTANCE_MULT_BAND_4")
    refused(landsat(tmp_path / "in", {}, GROUPS, stem="other"), r"other_MTL\.txt is incomplete")
    refused(tmp_path / "in", "several Landsat products")


def test_a_product_is_registered_by_a_named_band_and_exported_later(pair, run, tmp_path):
    radar = scenes.radar().astype("uint16")
    root = safe(
        tmp_path,
        "2A",
        {("B02", 10): radar[::-1], ("B08", 10): radar, ("SCL", 20): np.full(radar.shape, 4, "uint8")},
    )
    assert run("register", pair[0], root, "-o", tmp_path / "out", "--moving-band", "nir").exit_code == 0
    assert run("export", tmp_path / "out", "-o", tmp_path / "a.vrt", "--as", "gcps").exit_code == 0
    with rasterio.open(tmp_path / "a.vrt") as exported, rasterio.open(tmp_path / "out/registered.tif") as out:
        assert exported.descriptions == out.descriptions == ("B02", "B08", "SCL")
        np.testing.assert_array_equal(exported.read(2), radar)
