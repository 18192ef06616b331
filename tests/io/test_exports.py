import csv
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from affine import Affine
from rasterio.enums import ColorInterp

from tests.support import scenes
from tilereg.geometry.grid import Grid
from tilereg.io.exports.geojson import write_geojson
from tilereg.io.exports.qgis_points import write_qgis_points
from tilereg.io.exports.vrt import write_geotiff, write_vrt
from tilereg.io.points.control_points import read_control_points
from tilereg.io.raster.opening import open_scene


def test_geojson_is_strict_json_with_wrapped_longitudes(tmp_path):
    count = 20_002
    lon_lat = np.r_[[[181.5, 10], [np.nan, np.nan]], np.zeros((count - 2, 2))]
    table = pd.DataFrame({"score": np.inf, "status": ['a"\n\u2028b'] * count})
    write_geojson(tmp_path / "a", lon_lat, table)
    features = json.loads((tmp_path / "a").read_text("utf-8"), parse_constant=pytest.fail)["features"]
    assert len(features) == count
    assert [f["geometry"] for f in features[:2]] == [{"type": "Point", "coordinates": [-178.5, 10]}, None]
    assert features[-1]["properties"] == {"score": None, "status": 'a"\n\u2028b'}


def test_a_crs_name_is_never_a_formula(tmp_path):
    wkt = pyproj.CRS(32631).to_wkt().replace("WGS 84 / UTM zone 31N", "a,=1+1;@SUM(1),\t+2,\n-cmd")
    write_qgis_points(path := tmp_path / "a.points", np.ones((1, 2)), np.ones((1, 2)), wkt)
    for separator in ",;\t":
        cells = [
            cell for row in csv.reader(path.read_text().splitlines(), delimiter=separator) for cell in row
        ]
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
    assert pyproj.CRS(read_control_points(path).crs).equals(pyproj.CRS(32631))


@pytest.mark.parametrize("write", [write_vrt, write_geotiff])
@pytest.mark.parametrize("form", ["nodata", "mask", "alpha", "palette", "complex"])
def test_only_the_georeferencing_changes(tmp_path, write, form):
    pixels = np.random.default_rng(0).integers(0, 4, (4 if form == "alpha" else 1, 30, 40), np.uint8)
    pixels = {"nodata": np.where(pixels, pixels, np.nan), "complex": pixels * 1j}.get(form, pixels)
    if form == "alpha":
        pixels[3] = 255 * (pixels[3] > 0)
    source = scenes.write(tmp_path / "a <&> ü.tif", pixels, nodata=np.nan if form == "nodata" else None)
    with rasterio.open(source, "r+") as out:
        out.set_band_description(1, "VV <&>")
        out.update_tags(MISSION="one & two")
        out.scales = [1 if form == "alpha" else 0.5] * out.count
        if form == "mask":
            out.write_mask(pixels[0] > 0)
        if form == "palette":
            out.write_colormap(1, {0: (1, 2, 3, 255), 3: (9, 8, 7, 255)})
    scene, grid = open_scene(source, "moving"), Grid(40, 30, Affine(2, 0.1, 7, 0, -2, 9), "EPSG:32632")
    write(tmp_path / "out", scene.file, scene.content, grid)
    with rasterio.open(source) as old, rasterio.open(tmp_path / "out") as new:
        assert (new.transform, new.crs.to_epsg()) == (grid.transform, 32632)
        np.testing.assert_array_equal(new.read(), old.read())
        np.testing.assert_array_equal(new.read_masks(), old.read_masks())
        assert (new.descriptions, new.scales, new.colorinterp) == (
            old.descriptions,
            old.scales,
            old.colorinterp,
        )
        assert new.tags()["MISSION"] == "one & two"
        assert (ColorInterp.alpha in new.colorinterp) == (form == "alpha")
        assert form != "palette" or new.colormap(1)[3] == (9, 8, 7, 255)
