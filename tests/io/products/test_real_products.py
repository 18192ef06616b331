"""Real annotations against what their vendors computed from them."""

import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
from rasterio.rpc import RPC

from tests.support.sensor_oracles import blank_image, gdal_pixels, scattered
from tests.support.simulated_sensors import LIGHT_M_S, write_raster
from tilereg.geometry.sensors.rpc_fit import fit_rpc
from tilereg.io.products import gaofen3, open_product
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.products.safe_xml import read_xml


def sentinel1(data, identifier):
    """Return a product, and its geolocation grid: ground, heights, pixels and slant ranges."""
    path = next(data.glob(f"sentinel1*/*_{identifier}*"))
    root = next(zipfile.Path(path).iterdir()) if path.is_file() else path
    annotation = next(
        file for file in (root / "annotation").iterdir() if file.name.endswith(("001.xml", "hh.xml"))
    )
    points = ElementTree.fromstring(annotation.read_bytes()).findall(".//geolocationGridPoint")
    fields = "longitude", "latitude", "height", "pixel", "line", "slantRangeTime"
    grid = np.array([[float(point.findtext(name)) for name in fields] for point in points])
    return open_product(path), grid[:, :2], grid[:, 2], grid[:, 3:5] + 0.5, grid[:, 5] * LIGHT_M_S / 2


# The grid's columns follow the nearest ground-range polynomial, and not a blend of two.
@pytest.mark.parametrize(
    ("identifier", "row_bias_px", "column_limit_px"),
    [
        ("6FF8", 0, 0.4),
        ("5371", 0, 0.6),
        ("4B8B", 0, 1.7),
        ("6001", 0, 0.001),
        ("3768", 0.288, 4.3),
        ("BB15", 0, 0.8),
    ],
)
def test_sentinel1_reproduces_its_geolocation_grid(data, identifier, row_bias_px, column_limit_px):
    product, lon_lat, heights_m, pixels, slant_m = sentinel1(data, identifier)
    sensor = product.sensor
    columns, rows = sensor.to_pixel(lon_lat, heights_m).T
    assert np.abs(rows - pixels[:, 1] - row_bias_px).max() < 0.005
    assert np.abs(columns - pixels[:, 0]).max() < column_limit_px
    found_m = sensor.range_axis.to_slant(columns - 0.5, (rows - 0.5) * sensor.row_interval_s)
    assert np.abs(found_m - slant_m).max() < 0.001

    # That is 40 km for a GRD.
    around, heights_m = scattered(
        product.width, product.height, margin_px=1000 if " EW " in product.description else 4000
    )
    assert np.abs(sensor.to_pixel(sensor.to_ground(around, heights_m), heights_m) - around).max() < 1e-5


def test_gdal_puts_a_stripmap_grid_where_the_fitted_rpc_should(data, tmp_path):
    product, lon_lat, heights_m, pixels, _ = sentinel1(data, "6001")
    fit = fit_rpc(product.sensor, product.width, product.height, product.height_range_m)
    image = blank_image(tmp_path / "scene.tif")
    (tmp_path / "scene_RPC.TXT").write_text(rpc_text(fit.rpc))
    assert np.abs(gdal_pixels(image, lon_lat, heights_m) - pixels).max() < 0.01


def test_one_rpc_cannot_fit_an_iw_grd_and_says_so(data):
    product, lon_lat, heights_m, pixels, _ = sentinel1(data, "5371")
    fit = fit_rpc(product.sensor, product.width, product.height, product.height_range_m)
    worst_px = np.abs(fit.rpc.to_pixel(lon_lat, heights_m) - pixels).max()
    assert fit.rms_px > 1 and fit.worst_px == pytest.approx(worst_px, rel=0.2)


@pytest.mark.parametrize(("satellite", "limit_px"), [("X7", 0.003), ("X4", 0.1)])
def test_iceye_agrees_with_the_vendors_rpc(data, tmp_path, satellite, limit_px):
    path = next((data / "sar_metadata").glob(f"ICEYE_{satellite}_*"))
    vendor = RPC.from_gdal(
        {tag.tag: " ".join(tag.text.split()) for tag in ElementTree.parse(path).find("RPC")}
    )
    image = write_raster(tmp_path / "vendor.tif", np.zeros((8, 8), "uint8"), rpcs=vendor)
    product = open_product(path)
    pixels, _ = scattered(product.width, product.height)
    heights_m = np.full(len(pixels), vendor.height_off)
    lon_lat = product.sensor.to_ground(pixels, heights_m)
    assert np.abs(gdal_pixels(image, lon_lat, heights_m) - pixels).max() < limit_px


@pytest.mark.parametrize("station", ["MYN", "SAY"])
def test_gaofen3_reproduces_its_corners(data, station):
    annotation = read_xml(next((data / "sar_metadata").glob(f"GF3_{station}_*")))
    # The size in a Level-2 annotation is that of the geocoded image, so rows come from the times.
    sensor = gaofen3.range_doppler(annotation)
    start, end = (annotation.time(f"imageinfo/imagingTime/{name}") for name in ("start", "end"))
    last_row = (end - start) / np.timedelta64(1, "s") / sensor.row_interval_s
    corners = annotation.table("imageinfo/corner/*", "longitude", "latitude")
    columns, rows = (sensor.to_pixel(corners, annotation.number("processinfo/DEM")) - 0.5).T
    assert np.abs(np.sort(columns)[:2]).max() * sensor.range_axis.spacing_m < 0.1
    assert np.abs(np.sort(rows) - (0, 0, last_row, last_row)).max() < 2.1
