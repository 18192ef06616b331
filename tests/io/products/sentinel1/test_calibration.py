import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.support.servers import serving
from tests.support.simulated_sensors import (
    SimulatedRadar,
    sentinel1_gain,
    sentinel1_noise,
    write_raster,
    write_sentinel1,
)
from tilereg.errors import InputError
from tilereg.geometry.window import Window
from tilereg.io.products import open_product
from tilereg.io.products.sentinel1.border import border_mask
from tilereg.io.raster.opening import open_scene
from tilereg.tiling.sampling.planes import PlaneReader, Request

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RADAR = SimulatedRadar(90, 700)
ROWS, COLUMNS = np.indices((700, 90))
NUMBERS = np.random.default_rng(0).integers(20, 400, (700, 90)).astype("uint16")


def calibrated(product, quantity="sigma0", polarisation=None):
    scene = open_scene(product, "moving", polarisation).calibrated(quantity, decibels=False)
    return PlaneReader.of(scene).load(Request(scene.geometry.extent), None)


def expected(quantity="sigma0", polarisation="VV", azimuth_factor=1.1):
    noise = azimuth_factor * sentinel1_noise(COLUMNS, ROWS, polarisation)
    return (NUMBERS.astype(float) ** 2 - noise) / sentinel1_gain(COLUMNS, ROWS, quantity) ** 2


def edit(product, name, pattern, replacement):
    path = next(product.glob(name))
    text, count = re.subn(pattern, replacement, path.read_text(), flags=re.DOTALL)
    assert count
    path.write_text(text)


@pytest.mark.parametrize("quantity", ["sigma0", "gamma0"])
def test_each_polarisation_has_its_own_tables(tmp_path, quantity):
    found = calibrated(write_sentinel1(tmp_path, RADAR, NUMBERS, ("VH", "VV")), quantity, "all")
    np.testing.assert_allclose(found, [expected(quantity, "VV"), expected(quantity, "VH")], 1e-5, 1e-8)


def test_tables_are_read_from_a_zip_and_at_a_url(tmp_path):
    product = write_sentinel1(tmp_path, RADAR, NUMBERS, ("VH", "VV"))
    zipped, on_disk = (
        shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path, product.name),
        calibrated(product, polarisation="all"),
    )
    with serving(tmp_path) as host:
        for location in zipped, f"http://{host}/{product.name}?key=1", f"http://{host}/a.zip?key=1":
            np.testing.assert_array_equal(calibrated(location, polarisation="all"), on_disk)


@pytest.mark.parametrize("version", ["002.72", "002.43", "002.30"])
def test_the_older_form_of_noise_and_its_older_units(tmp_path, version):
    found = calibrated(write_sentinel1(tmp_path, RADAR, NUMBERS, version=version))[0]
    np.testing.assert_allclose(found, expected(azimuth_factor=1), 1e-5, 1e-8)


def test_noise_is_not_removed_twice(tmp_path):
    product = write_sentinel1(tmp_path, RADAR, NUMBERS)
    flag = "<thermalNoiseCorrectionPerformed>true</thermalNoiseCorrectionPerformed>"
    edit(
        product,
        "annotation/*.xml",
        "<imageAnnotation>",
        rf"\g<0><processingInformation>{flag}</processingInformation>",
    )
    np.testing.assert_allclose(calibrated(product)[0], expected(azimuth_factor=0), 1e-5)


@pytest.mark.parametrize(("version", "masked"), [("002.84", True), ("002.90", False)])
def test_the_border_of_an_old_product_is_masked_and_a_dark_lake_is_not(tmp_path, version, masked):
    numbers = NUMBERS.copy()
    border = (np.where(ROWS < 301, 11, 19) > COLUMNS) | (ROWS >= 670)
    numbers[border] = np.random.default_rng(1).integers(1, 34, border.sum())
    numbers[100:200, 40:60], numbers[5, 50] = 10, 0
    found = calibrated(
        write_sentinel1(tmp_path, RADAR, numbers, ("VV", "VH"), version=version), polarisation="all"
    )
    assert np.isnan(found[:, border]).mean() == masked
    assert np.isnan(found[:, :660, 32:]).sum() == 2 and np.isnan(found[:, 5, 50]).all()


@pytest.mark.parametrize("bands", [(2,), (2, 1)])
def test_a_weak_cross_polarised_echo_is_no_border_whichever_bands_are_read(tmp_path, bands):
    product = write_sentinel1(tmp_path, RADAR, NUMBERS, ("VV", "VH"), version="002.84")
    write_raster(next(product.glob("measurement/*-vh-*")), np.full_like(NUMBERS, 32))
    scene = open_scene(product, "moving", "all").calibrated("sigma0", decibels=False)
    found = replace(PlaneReader.of(scene), bands=bands).load(Request(scene.geometry.extent), None)
    np.testing.assert_allclose(
        found[0], (32**2 - sentinel1_noise(COLUMNS, ROWS, "VH")) / sentinel1_gain(COLUMNS, ROWS) ** 2, 1e-5
    )


_IMAGE = Window(0, 0, 700, 90)
_WIDTHS = np.random.default_rng(2).choice([0, 9, 300], 9).repeat(10)[:, None]
_SIGNAL = np.where((np.arange(700) >= _WIDTHS) & (np.arange(90)[:, None] < 80), 1.0, -1.0)


@given(st.integers(0, 699), st.integers(0, 89), st.integers(1, 400), st.integers(1, 90))
def test_the_border_does_not_depend_on_the_window(left, top, width, height):
    def mask(window):
        return border_mask(lambda part: _SIGNAL[part.within(_IMAGE)], window, _IMAGE)

    window = Window(left, top, left + width, top + height) & _IMAGE
    assert (mask(window) == mask(_IMAGE)[window.within(_IMAGE)]).all()


@pytest.mark.parametrize(
    ("table", "pattern", "replacement", "cause"),
    [
        ("calibration", "</calibrationVectorList>.*", "", "truncated"),
        ("calibration", "<sigmaNought>[^ ]*", "<sigmaNought>0", "not positive"),
        ("calibration", "<sigmaNought>[^ ]* ", "<sigmaNought>", "3 values for 4"),
        ("calibration", "<sigmaNought>", "<sigmaNought>nan ", "not a usable number"),
        ("calibration", ">VV<", ">VH<", "table of VH"),
        ("calibration", "<line>0<", "<line>500<", "does not cover"),
        ("noise", "<line>0<", "<line>900<", "out of order"),
        ("noise", "<noiseAzimuthVectorList>.*</noiseAzimuthVectorList>", "", "no <noiseAzimuthVectorList"),
        ("noise", r"<noiseRangeLut>[^<]*", "<noiseRangeLut>1e9 1e9 1e9 1e9", "not Sentinel-1's"),
    ],
)
def test_a_damaged_table_is_named_with_the_cause(tmp_path, table, pattern, replacement, cause):
    product = write_sentinel1(tmp_path, RADAR, NUMBERS)
    edit(product, f"annotation/calibration/{table}-*", pattern, replacement)
    with pytest.raises(InputError, match=f"{table}-s1a.*{cause}"):
        calibrated(product)


@pytest.mark.parametrize("table", ["calibration", "noise"])
def test_a_missing_table_is_named(tmp_path, table):
    product = write_sentinel1(tmp_path, RADAR, NUMBERS)
    next(product.glob(f"annotation/calibration/{table}-*")).unlink()
    with pytest.raises(InputError, match=f"{table}-s1a.*is missing"):
        calibrated(product)


def test_only_a_sentinel1_grd_is_calibrated(tmp_path):
    slc = write_sentinel1(tmp_path, SimulatedRadar(90, 700, ground_range=False), NUMBERS, mode="S3")
    for path in slc, write_raster(tmp_path / "plain.tif", NUMBERS):
        with pytest.raises(InputError, match="setting calibrate: it is for Sentinel-1 GRD"):
            calibrated(path)


def real_product(data, identifier):
    path = next(data.glob(f"sentinel1*/*_{identifier}*"))
    return open_product(path), *(next(path.rglob(f"{kind}-*"), None) for kind in ("calibration", "noise"))


@pytest.mark.parametrize("identifier", ["5371", "BB15"])
def test_esas_own_values_come_out_at_the_nodes_of_its_tables(data, identifier):
    product, _, noise_file = real_product(data, identifier)
    noise, root = product.read_calibration("sigma0").noise, ElementTree.parse(noise_file)

    def numbers(node, name):
        return np.array(node.findtext(name).split(), float)

    checked = 0
    for vector in root.iterfind(".//noiseRangeVector"):
        line, pixels = int(vector.findtext("line")), numbers(vector, "pixel").astype(int)
        found = noise.over(Window(0, line, product.width, line + 1))[0]
        for block in root.iterfind(".//noiseAzimuthVector"):
            (top,), (bottom,) = (numbers(block, f"{end}AzimuthLine") for end in ("first", "last"))
            (left,), (right,) = (numbers(block, f"{end}RangeSample") for end in ("first", "last"))
            inside = (pixels >= left) & (pixels <= right) & (top <= line <= bottom)
            factor = np.interp(line, numbers(block, "line"), numbers(block, "noiseAzimuthLut"))
            np.testing.assert_allclose(
                found[pixels[inside]], numbers(vector, "noiseRangeLut")[inside] * factor, 1e-6
            )
            checked += inside.sum()
    assert checked > 17_000


@pytest.mark.parametrize(("quantity", "field"), [("sigma0", "sigmaNought"), ("gamma0", "gamma")])
@pytest.mark.parametrize("identifier", ["5371", "BB15"])
def test_real_tables_calibrate_as_in_xarray_sentinel(data, identifier, quantity, field):
    """It removes no noise, so that is added back."""
    oracle = pytest.importorskip("xarray_sentinel.sentinel1")
    product, calibration_file, _ = real_product(data, identifier)
    window, channel = Window(8700, 300, 9100, 1500), product.read_calibration(quantity)
    numbers = np.random.default_rng(0).uniform(30, 900, window.shape).astype("float32")
    coordinates = {"line": np.arange(300, 1500), "pixel": np.arange(8700, 9100)}
    table = oracle.open_calibration_dataset(calibration_file)[field]
    theirs = oracle.calibrate_intensity(xr.DataArray(numbers, coordinates), table)
    ours = np.sqrt(numbers**2 + channel.noise.over(window))
    channel.backscatter(ours, window)
    np.testing.assert_allclose(ours, theirs, 1e-5)


def test_a_real_noise_table_of_the_older_form_is_read(data):
    channel = real_product(data, "3768")[0].read_calibration("sigma0")
    assert channel.noise.old_form and "holds only zeros" in channel.notes[0]
