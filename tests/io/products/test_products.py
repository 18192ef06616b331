import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio

from tests.support.sensor_oracles import blank_image, scattered
from tests.support.simulated_sensors import (
    SimulatedRadar,
    synthetic_rpc,
    write_gaofen3,
    write_iceye,
    write_sentinel1,
)
from tilereg.errors import InputError
from tilereg.io.products import archive, open_product
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.products.safe_xml import XML_LIMIT_BYTES, XML_LIMIT_TAGS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RADAR = SimulatedRadar(60, 50)
MONOSTATIC = replace(RADAR, bistatic=False, look_side="left")
SLANT = replace(MONOSTATIC, ground_range=False)
PIXELS = np.arange(3000, dtype="uint16").reshape(50, 60)


@pytest.fixture
def safe(tmp_path):
    return write_sentinel1(tmp_path, RADAR, PIXELS, ("VH", "VV"))


def zipped(safe):
    return Path(shutil.make_archive(str(safe.parent / "download"), "zip", safe.parent, safe.name))


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), count=1, flags=re.DOTALL)
    assert count
    path.write_text(text)
    return path


def assert_is_scene(product, radar):
    pixels, heights_m = scattered(radar.width, radar.height)
    assert np.abs(product.sensor.to_pixel(radar.locate(pixels, heights_m), heights_m) - pixels).max() < 1e-3
    with rasterio.open(product.raster) as dataset:
        assert (dataset.read(1) == PIXELS).all() and dataset.shape == (product.height, product.width)


def test_every_name_for_a_sentinel1_product_gives_the_same_scene(safe, monkeypatch):
    monkeypatch.chdir(safe)
    for path in safe, ".", "manifest.safe", zipped(safe), *safe.glob("*/*-vv-*"):
        product = open_product(path)
        assert (product.name, product.description) == (safe.stem, "Sentinel-1 IW GRD, VV, descending")
        assert_is_scene(product, RADAR)


def test_the_polarisation_is_chosen(safe):
    assert "-vh-" in open_product(safe, "vh").raster
    cross = next(safe.glob("measurement/*-vh-*"))
    assert open_product(cross).raster == str(cross)
    with pytest.raises(InputError, match="no HH polarisation, only VH and VV"):
        open_product(safe, "HH")
    with pytest.raises(InputError, match="no VV polarisation"):
        open_product(cross, "VV")
    next(safe.glob("measurement/*-vv-*")).unlink()
    assert open_product(safe).polarisation == "VH"
    assert open_product(safe, "VV").raster is None


def test_other_paths_are_not_products(tmp_path):
    image = blank_image(tmp_path / "S2A_MSIL2A.SAFE" / "image.tif")
    image.with_suffix(".xml").write_text("<not even XML")
    image.with_name("manifest.safe").touch()
    for path in (
        image,
        image.parent,
        *image.parent.iterdir(),
        zipped(image.parent),
        tmp_path / "absent",
        "x" * 5000,
    ):
        assert open_product(path) is None


@pytest.mark.parametrize(("mode", "named"), [("IW", "TOPS SLC"), ("EW", "TOPS SLC"), ("WV", "wave-mode")])
def test_unsupported_sentinel1_modes_are_refused_by_name(tmp_path, mode, named):
    with pytest.raises(InputError, match=named):
        open_product(write_sentinel1(tmp_path, SLANT, mode=mode))


@pytest.mark.parametrize(
    ("name", "cause"), [("S1A_IW_OCN__2S", "OCN product"), ("S1A_IW_GRDH_1S", "incomplete")]
)
def test_a_safe_without_annotation_is_refused(tmp_path, name, cause):
    (tmp_path / name).mkdir()
    with pytest.raises(InputError, match=cause):
        open_product(tmp_path / name)


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("<geolocationGrid>.*", "", "truncated"),
        ("<product>", '<!DOCTYPE product [<!ENTITY a "b">]><product>&a;', "entities"),
        ("<numberOfLines>50", "<numberOfLines>-5", "numberOfLines"),
        ("<numberOfLines>50", "<numberOfLines>50000000", "do not cover"),
        ("<azimuthTimeInterval>[^<]*", "<azimuthTimeInterval>0", "must be positive"),
        ("<rangePixelSpacing>[^<]*", "<rangePixelSpacing>NaN", "rangePixelSpacing"),
        ("<time>2024-03", "<time>2024-13", "not a UTC time"),
        ("<orbitList>.*</orbitList>", "", "orbitList"),
        ("<x>[^<]*", "<x>1", "smooth path"),
        ("<srgrCoefficients>", "<srgrCoefficients>1 ", "differ in length"),
    ],
)
def test_a_damaged_annotation_is_named_with_the_cause(safe, pattern, replacement, cause):
    annotation = edit(next(safe.glob("annotation/*-vv-*")), pattern, replacement)
    for path in safe, zipped(safe):
        with pytest.raises(InputError, match=f"{annotation.name}.*{cause}"):
            open_product(path)


def test_an_entity_is_refused_in_utf16_too(safe):
    annotation = edit(
        next(safe.glob("annotation/*-vv-*")), "<product>", '<!DOCTYPE p [<!ENTITY a "b">]><product>'
    )
    annotation.write_text(annotation.read_text(), encoding="utf-16")
    with pytest.raises(InputError, match="entities"):
        open_product(safe)


@pytest.mark.parametrize(("filler", "count"), [(" ", XML_LIMIT_BYTES), ("<a/>", XML_LIMIT_TAGS)])
def test_an_oversized_annotation_is_refused(safe, filler, count):
    edit(next(safe.glob("annotation/*-vv-*")), "</product>", filler * count + "</product>")
    for path in safe, zipped(safe):
        with pytest.raises(InputError, match="too large"):
            open_product(path)


def test_a_damaged_archive_is_named(safe):
    path = zipped(safe)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as opened:
        (member,) = (
            item for item in opened.infolist() if re.search(r"annotation/s1[^/]*-vv-.*xml", item.filename)
        )
    inside = member.header_offset + 500
    for content in b"", whole[: len(whole) // 2], whole[:inside] + bytes(20) + whole[inside + 20 :]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"download\.zip is a damaged or truncated zip"):
            open_product(path)


def test_an_archive_with_too_long_an_index_is_refused(safe, monkeypatch):
    monkeypatch.setattr(archive, "ZIP_INDEX_LIMIT_BYTES", 500)
    with pytest.raises(InputError, match=r"list of files .* too large"):
        open_product(zipped(safe))


def test_pixels_that_do_not_fit_the_annotation_are_refused(safe):
    measurement = blank_image(next(safe.glob("measurement/*-vv-*")))
    with pytest.raises(InputError, match="8 × 8 pixels, but its annotation describes 60 × 50"):
        open_product(safe)
    measurement.write_bytes(b"II*")
    with pytest.raises(InputError, match=r"\.tiff is damaged"):
        open_product(safe)


def test_iceye_opens_from_its_xml_its_tiff_or_its_folder(tmp_path):
    xml = write_iceye(tmp_path, MONOSTATIC, PIXELS)
    for path in xml, xml.with_suffix(".tif"), tmp_path:
        assert_is_scene(open_product(path), MONOSTATIC)
    assert open_product(xml.rename(tmp_path / "renamed.xml")).raster is None


@pytest.mark.parametrize(
    ("old", "new"), [(">GRD<", ">SLC<"), (">native<", ">shadows_down<"), (">left<", ">up<")]
)
def test_unsupported_iceye_products_are_refused_by_name(tmp_path, old, new):
    with pytest.raises(InputError, match=new.strip("<>")):
        open_product(edit(write_iceye(tmp_path, MONOSTATIC), old, new))


def test_gaofen3_opens_from_its_metadata_its_image_or_its_folder(tmp_path):
    metadata = write_gaofen3(tmp_path, SLANT, np.stack([PIXELS, PIXELS]).astype("int16"))
    for path, channel in (metadata, "HH"), (tmp_path, "HH"), (next(tmp_path.glob("*_HV_*")), "HV"):
        product = open_product(path)
        assert (
            product.iq_bands and f"_{channel}_" in product.raster and "not been verified" in product.notes[0]
        )
        assert_is_scene(product, SLANT)


def test_gaofen3_prefers_the_vendors_rpc_and_needs_it_where_the_timing_is_wrong(tmp_path):
    metadata = edit(write_gaofen3(tmp_path, SLANT, PIXELS), " 05:11:22.5", " 05:11:23.5")
    with pytest.raises(InputError, match="do not reproduce its own corners"):
        open_product(metadata)
    next(tmp_path.glob("*_HH_*")).with_suffix(".rpc").write_text(rpc_text(synthetic_rpc()))
    product = open_product(metadata)
    assert product.sensor == replace(synthetic_rpc(), side_looking_radar=True) and not product.iq_bands


def test_gaofen3_images_may_be_numbered_as_strips(tmp_path):
    metadata = write_gaofen3(tmp_path, SLANT, PIXELS)
    first, _ = (
        image.rename(image.with_stem(f"{image.stem}_Strip_0")) for image in sorted(tmp_path.glob("*.tiff"))
    )
    for path in metadata, first:
        assert_is_scene(open_product(path), SLANT)
    metadata.with_name(first.name.replace("_Strip_0.tiff", ".rpc")).write_text(rpc_text(synthetic_rpc()))
    assert "vendor's RPC" in open_product(first).notes[0]
    shutil.copy(first, str(first).replace("Strip_0", "Strip_1"))
    with pytest.raises(InputError, match="several strips"):
        open_product(metadata)


def test_gaofen3_level_2_is_an_ordinary_image(tmp_path):
    with pytest.raises(InputError, match="Level-2 product, which is already geocoded"):
        open_product(write_gaofen3(tmp_path, SLANT, PIXELS, level="2"))
    assert open_product(next(tmp_path.glob("*_HH_*"))) is None
