"""Each band keeps its own values, gaps and metadata."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import tilereg
from tests.support import scenes
from tests.support.bands import as_array, planes_of, vrt_of, warp_of, written
from tests.support.scenes import texture, write
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Band
from tilereg.io.raster.common_type import common_content
from tilereg.io.raster.file import read_window
from tilereg.io.raster.meaning import holds_classes
from tilereg.io.raster.opening import open_scene
from tilereg.settings import Settings, validated
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.sampling.planes import Request
from tilereg.tiling.sampling.survey import survey

GREY = np.clip(120 + 30 * texture(90, 120), 1, 254).astype("uint8")
CLASSES = np.where(texture(90, 120, 1, 4) > 0, 9, 4).astype("uint8")
SHIFT = Affine.translation(0.4, 0.3)


def matched(path):
    scene = open_scene(path, "moving")
    return survey(scene, scene.bands_to_match(None, "band"), scene.geometry.extent, Runner(), "").reader


@pytest.mark.parametrize(("fill", "nodata"), [(-32768, -32768), (-9999, None), (np.nan, None)])
def test_empty_and_constant_bands_are_written_and_not_matched(tmp_path, fill, nodata):
    bands = np.stack([GREY] * 5).astype("float32" if np.isnan(fill) else "int16")
    bands[0], bands[2], bands[3, 10:] = fill, 7, fill
    path = write(tmp_path / "a.tif", bands, nodata=nodata)
    assert matched(path).bands == (2, 5)
    with rasterio.open(written(open_scene(path, "moving"), tmp_path)) as out:
        assert out.dtypes[0] == bands.dtype
        np.testing.assert_array_equal(out.read_masks() == 0, np.isnan(bands) | (bands == fill))
        np.testing.assert_array_equal(out.read([2, 3]), bands[1:3])


def test_an_empty_band_is_found_where_the_data_is_a_small_island(tmp_path):
    bands = np.zeros((2, 900, 900), "uint8")
    bands[1, 250:340, 240:360] = GREY
    assert matched(write(tmp_path / "a.tif", bands, nodata=0)).bands == (2,)


def test_the_alpha_of_a_masked_array_does_not_displace_its_colours(tmp_path):
    alpha = np.where(np.indices(GREY.shape)[1] < 60, 0, 255)
    path = write(tmp_path / "a.tif", np.stack([GREY, GREY, GREY, alpha]).astype("uint8"))
    assert matched(rioxarray.open_rasterio(path, masked=True)).bands == (1, 2, 3)


def test_dead_detectors_in_a_few_of_many_bands_leave_no_gap_to_match(tmp_path):
    bands = np.stack([GREY] * 40)
    bands[np.arange(40), :, 3 * np.arange(40)] = 0
    bands[:20, 5, 5] = 0
    reader = matched(write(tmp_path / "a.tif", bands, nodata=0))
    assert np.argwhere(np.isnan(reader.load(Request(Window(0, 0, 120, 90)), None)[0])).tolist() == [[5, 5]]


def test_untagged_stripes_that_differ_between_bands_leak_no_zero(tmp_path):
    rows, columns = np.indices(GREY.shape)
    gaps = np.stack([(rows - 0.17 * columns + phase) % 32 < 10 for phase in (0, 1, 2)])
    path = write(tmp_path / "a.tif", np.where(gaps, 0, GREY).astype("uint8"))
    planes = planes_of(open_scene(path, "moving"), matched(path).zero_border)
    inside = np.s_[:, 12:-12]  # At the image's edge, a stripe may show in one band only.
    np.testing.assert_array_equal(planes[inside], np.where(gaps, np.nan, GREY)[inside])


def test_a_border_of_zeros_is_found_beside_a_constant_band(tmp_path):
    bands = np.stack([np.where(np.arange(120) < 30, 0, GREY), np.full_like(GREY, 5)]).astype("uint8")
    path = write(tmp_path / "a.tif", bands)
    planes = planes_of(open_scene(path, "moving"), matched(path).zero_border)
    assert np.isnan(planes[..., :30]).all() and np.isfinite(planes[..., 30:]).all()


@pytest.mark.parametrize("form", ["vrt", "dataset"])
def test_bands_with_their_own_types_and_fills_neither_leak_nor_lose_a_value(tmp_path, form):
    layers, fills = [GREY.astype("int16"), GREY.astype("uint16"), GREY.copy()], [-9999, 0, 255]
    layers[0][0, 0] = layers[2][0, 0] = 0
    for at, (layer, fill) in enumerate(zip(layers, fills, strict=True)):
        layer[10 + 20 * at : 20 + 20 * at] = fill
    if form == "vrt":
        source = vrt_of(tmp_path, layers, [f"<NoDataValue>{fill}</NoDataValue>" for fill in fills])
    else:
        source = xr.Dataset({f"b{at}": as_array(layers[at], nodata=fills[at]) for at in range(3)})
    with rasterio.open(written(open_scene(source, "moving"), tmp_path)) as out:
        assert out.dtypes[0] == "int32"
        for found, layer, fill in zip(out.read(masked=True), layers, fills, strict=True):
            np.testing.assert_array_equal(found.mask, layer == fill)
            np.testing.assert_array_equal(found.filled(fill), layer)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["u1", "i1", "u2", "i2", "f4"]), st.sampled_from([None, 0, 1, 127]), st.booleans()
        ),
        min_size=1,
    )
)
def test_the_common_nodata_value_is_never_a_small_class_or_a_zero_with_data(kinds):
    bands = [Band(1, nodata=fill, categorical=classes) for _, fill, classes in kinds]
    content = common_content(bands, [np.dtype(kind) for kind, _, _ in kinds])
    assert (content.nodata is None) == all(band.nodata is None for band in bands)
    for band, (kind, _, _) in zip(bands, kinds, strict=True):
        assert np.can_cast(kind, content.dtype)
        assert content.nodata == band.nodata or content.nodata not in (
            range(128) if band.categorical else [0]
        )


@pytest.mark.parametrize(
    "infrared", [GREY, np.minimum(GREY * 2.2, 255), GREY * (np.arange(120) > 70), GREY // 40]
)
def test_an_image_that_is_labelled_alpha_is_a_band(tmp_path, infrared):
    bands = np.stack([GREY, GREY, GREY, infrared]).astype("uint8")
    scene = open_scene(write(tmp_path / "a.tif", bands), "moving")
    with rasterio.open(written(scene, tmp_path)) as out, rasterio.open(tmp_path / "a.tif") as source:
        assert (source.colorinterp[3].name, out.colorinterp[3].name) == ("alpha", "undefined")
        np.testing.assert_array_equal(out.read(masked=True).filled(0), bands)


@pytest.mark.parametrize(("opaque", "feather_px"), [(255, 1), (1, 1), (128, 1), (255, 12)])
def test_real_alpha_masks(tmp_path, opaque, feather_px):
    inside = np.hypot(*(np.indices(GREY.shape) - [[[45]], [[60]]])) < 55
    alpha = np.ceil(opaque * np.minimum(ndimage.distance_transform_edt(inside) / feather_px, 1))
    scene = open_scene(write(tmp_path / "a.tif", np.stack([GREY] * 3 + [alpha]).astype("uint8")), "moving")
    np.testing.assert_array_equal(np.isfinite(planes_of(scene)), [inside] * 3)


TABLE = (
    '<GDALRasterAttributeTable><FieldDefn index="0"><Name>Value</Name><Type>0</Type><Usage>5</Usage></FieldDefn>'
    '<FieldDefn index="1"><Name>Cover</Name><Type>2</Type><Usage>2</Usage></FieldDefn>'
    '<Row index="0"><F>4</F><F>grass</F></Row><Row index="1"><F>9</F><F>open water</F></Row></GDALRasterAttributeTable>'
)
MARKS = {
    "name": ("<Description>Fmask</Description>", None),
    "flags": ('<Metadata><MDI key="flag_meanings">grass water</MDI></Metadata>', "grass water"),
    "categories": (f"<CategoryNames>{'<Category/>' * 4}<Category>grass</Category></CategoryNames>", "grass"),
    "attribute table": (TABLE, "grass open_water"),
    "palette": (
        '<ColorInterp>Palette</ColorInterp><ColorTable><Entry c1="9" c2="0" c3="0"/></ColorTable>',
        None,
    ),
}


@pytest.mark.parametrize("change", [SHIFT, Affine.scale(4.6)])
@pytest.mark.parametrize("mark", MARKS)
def test_classes_beside_an_image_take_the_nearest_value(tmp_path, mark, change):
    xml, meanings = MARKS[mark]
    scene = open_scene(vrt_of(tmp_path, [CLASSES.astype("uint16") * 100, CLASSES], ["", xml]), "moving")
    assert scene.bands_to_match(None, "band") == (1,)
    with rasterio.open(written(scene, tmp_path, change)) as out:
        image, classes = out.read(masked=True)
        assert set(classes.compressed()) == {4, 9} and len(set(image.compressed())) > 20
        assert np.mean(np.abs(image / 100 - classes) < 2.5) > 0.9
        assert out.tags(2).get("flag_meanings") == meanings
    assert open_scene(tmp_path / "written.tif", "moving").content.bands[1].categorical


def test_class_layers_are_told_by_whole_words(tmp_path):
    names = "SCL", "scl_20m", "QA_PIXEL", "pixel_qa", "Fmask", "QA60", "cloud mask", "Land Cover"
    assert all(holds_classes(name, {}) for name in names)
    assert not any(holds_classes(name, {}) for name in ("ST_QA", "muscle", "B04", "masked VV", "aqua", None))
    for pixels, expected in (CLASSES, True), (CLASSES / 2, False):
        assert (
            open_scene(write(tmp_path / "T31_SCL_20m.tif", pixels), "raster").content.has_classes == expected
        )


@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 9))
def test_power_stays_positive_and_keeps_its_sum(across, down, seed):
    power = np.full((60, 60), 1e-3, "float32")
    power[8:-8, 8:-8] = np.random.default_rng(seed).lognormal(-4, 3, (44, 44))
    found = warp_of(open_scene(as_array(power), "moving"), Affine.translation(across, down)).lazy().values[0]
    assert np.nanmin(found) > 0
    assert found[2:-2, 2:-2].sum() == pytest.approx(power[2:-2, 2:-2].sum(), rel=1e-4)


@pytest.mark.parametrize("offset", [-0.1, 0.5])
def test_packed_values_stay_above_their_physical_zero(offset):
    stored = np.rint((np.where(texture(60, 60, sigma=0.5) > 2, 1, 0.001) - offset) * 1e4).astype("int16")
    scene = open_scene(as_array(stored, scale_factor=1e-4, add_offset=offset), "moving")
    found = warp_of(scene, SHIFT).lazy().values * 1e-4 + offset
    assert np.nanmin(found) > 0 and np.nanmean(found) == pytest.approx(
        np.mean(stored * 1e-4 + offset), rel=0.03
    )


def test_a_smooth_positive_image_gets_the_plain_cubic_kernel():
    found, signed = (
        warp_of(open_scene(as_array(GREY - offset), "moving"), SHIFT).lazy() for offset in (-50.0, 120.0)
    )
    np.testing.assert_allclose(found - 50, signed + 120, atol=1e-6)


def test_an_envi_header_reaches_the_output_and_its_bad_bands_are_not_matched(tmp_path):
    path = write(tmp_path / "a.bsq", np.stack([GREY] * 3).astype("int16"), "ENVI")
    with (tmp_path / "a.hdr").open("a") as header:
        header.write(
            "wavelength = {451.5,\n 551.5, 1401.5}\nwavelength units = Nanometers\nFWHM = {7.25, 7.5, 9.75}\n"
            "bbl = {1, 1, 0.000000e+00}\nreflectance scale factor = 10000\nsensor type = AVIRIS\n"
        )
    scene = open_scene(path, "moving")
    with rasterio.open(written(scene, tmp_path)) as out:
        assert {"wavelength": "551.5", "fwhm": "7.5", "bbl": "1"}.items() <= out.tags(2).items()
        assert {"reflectance_scale_factor": "10000", "sensor_type": "AVIRIS"}.items() <= out.tags().items()
        assert (
            out.scales == (1e-4,) * 3
            and not {"map_info", "interleave", "lines", "Band_1"} & out.tags().keys()
        )
    array = warp_of(scene).lazy()
    assert array.wavelength.values.tolist() == [451.5, 551.5, 1401.5]
    for again in path, tmp_path / "written.tif", array, rioxarray.open_rasterio(path):
        scene = open_scene(again, "moving")
        assert scene.bands_to_match(None, "band") == (1, 2) and scene.content.bands[1].scale == 1e-4
        assert not {"wavelength", "bbl", "Band_1"} & scene.content.tags.keys()
    divided = (rioxarray.open_rasterio(path) / 1e4).assign_attrs(reflectance_scale_factor=10000)
    assert open_scene(divided, "moving").content.bands[1].scale == 1


def test_bands_opened_as_variables_keep_their_names(tmp_path):
    with rasterio.open(write(tmp_path / "a.tif", np.stack([GREY, GREY, CLASSES])), "r+") as out:
        out.descriptions = "red", None, "SCL"
    scene = open_scene(rioxarray.open_rasterio(tmp_path / "a.tif", band_as_variable=True), "moving")
    found = [(band.name, band.categorical) for band in scene.content.bands]
    assert found == [("red", False), ("band_2", False), ("SCL", True)]


def test_each_variable_keeps_its_metadata_through_an_array():
    flags = {"flag_values": np.array([4, 9]), "flag_meanings": "grass water"}
    red = as_array(GREY.astype("uint16"), nodata=0, scale_factor=1e-4, units="1", wavelength=665)
    array = warp_of(
        open_scene(xr.Dataset({"red": red, "kind": as_array(CLASSES, **flags)}), "moving"), SHIFT
    ).lazy()
    assert (array.dtype, array.rio.nodata, set(np.unique(array[1]))) == ("uint16", 0, {4, 9})
    red, kind = open_scene(array, "moving").content.bands
    assert (red.name, red.scale, red.unit, red.tags, red.categorical) == (
        "red",
        1e-4,
        "1",
        {"wavelength": "665.0"},
        False,
    )
    assert (kind.name, kind.scale, kind.tags["flag_values"], kind.categorical) == ("kind", 1, "4 9", True)


def test_a_band_is_chosen_by_its_name_or_its_number():
    names = ["B04", "B8A", "SR_B8", "twin", "twin"]
    scene = open_scene(as_array(GREY).expand_dims(band=names), "moving")
    for choice, index in {"b4": 1, "B8a": 2, "B08": 3, " 4": 4, np.int64(5): 5}.items():
        assert scene.bands_to_match(validated(Settings, {"moving_band": choice}).moving_band, "band") == (
            index,
        )
    for choice, message in {
        "red": "no band red in .* bands B04, B8A",
        "twin": "bands 4 and 5",
        6: "no band 6",
    }.items():
        with pytest.raises(tilereg.InputError, match=message):
            scene.bands_to_match(choice, "moving_band")
    for choice in 0, "-1", "", 1.5:
        with pytest.raises(tilereg.InputError, match="moving_band: give a band's name"):
            validated(Settings, {"moving_band": choice})


def test_a_pair_of_real_and_imaginary_bands_keeps_its_mask(tmp_path):
    with rasterio.open(write(tmp_path / "a.tif", np.stack([GREY, CLASSES]).astype("int16")), "r+") as out:
        out.write_mask(CLASSES == 9)
    content = open_scene(tmp_path / "a.tif", "moving").content
    content = replace(content, bands=content.bands[:1], dtype=np.dtype("complex64"), iq_bands=True)
    with rasterio.open(tmp_path / "a.tif") as dataset:
        pixels, valid = read_window(dataset, Window(0, 0, 120, 90), (1,), content)
    np.testing.assert_array_equal([pixels[0], valid], [GREY + 1j * CLASSES, CLASSES == 9])


def test_register_and_apply_say_how_each_band_was_treated(pair, run, tmp_path):
    radar = scenes.radar()
    classes = np.where(texture(*radar.shape, sigma=6) > 0, 9, 4).astype(radar.dtype)
    moving = write(tmp_path / "a.tif", np.stack([radar * 0, radar, classes]), nodata=0)
    with rasterio.open(moving, "r+") as out:
        out.descriptions = "VH", "VV", "SCL"
    result = tilereg.register(pair[0], moving)
    assert scenes.true_error(result.transform) < 0.3
    notes = " ".join(result.report["notes"])
    assert "classes or flags in band SCL" in notes and "is matched without band VH" in notes
    result.save(tmp_path / "out")
    assert run("apply", tmp_path / "out", moving, "-o", tmp_path / "applied.tif").exit_code == 0
    with rasterio.open(tmp_path / "applied.tif") as out:
        np.testing.assert_array_equal(out.read(), result.warp())
        assert set(np.unique(out.read(3))) <= {0, 4, 9} and not out.read(1).any()
