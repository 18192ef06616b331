import json

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine

import tilereg
from tests.support import scenes
from tests.support.raw_scenes import lon_lat
from tests.support.scenes import HEIGHT, TRANSFORM, WIDTH, check_points, true_error, write
from tilereg.io.masks.masking import with_masks, within_area
from tilereg.io.raster.opening import open_scene
from tilereg.workflows.demo.simulation import pixel_centres

LAKE = shapely.Polygon([(100, 80), (420, 130), (330, 480), (60, 400)], [[(200, 200), (260, 200), (230, 300)]])
ON_THE_MAP = shapely.transform(LAKE, lambda xy: np.transpose(TRANSFORM * xy.T))


def geojson(path, shape=LAKE, encoding="utf-8", in_degrees=True):
    shape = shapely.transform(shape, lon_lat) if in_degrees else shape
    feature = {
        "type": "Feature",
        "properties": {"name": "étang"},
        "geometry": shapely.geometry.mapping(shape),
    }
    path.write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]}, ensure_ascii=False), encoding
    )
    return path


def vector(path):
    pyogrio.raw.write(path, shapely.to_wkb([ON_THE_MAP]), [], [], geometry_type="Polygon", crs=scenes.CRS)
    return path


def raster(path, size, **profile):
    marked = shapely.contains_xy(
        LAKE, *np.moveaxis(pixel_centres(int(WIDTH / size), int(HEIGHT / size)) * size, -1, 0)
    )
    values = np.where(marked, 7, 255 * (np.indices(marked.shape)[1] % 2)).astype("uint8")
    return write(path, values, nodata=255, **{"transform": TRANSFORM * Affine.scale(size), **profile})


MASKS = {
    "geojson": lambda folder: geojson(folder / "a.geojson"),
    "utf-16": lambda folder: geojson(folder / "a.GeoJSON", encoding="utf-16"),
    "cp1252": lambda folder: geojson(folder / "a.json", encoding="cp1252"),
    "geopackage": lambda folder: vector(folder / "a.gpkg"),
    "shapefile": lambda folder: vector(folder / "a.shp"),
    "coarser raster": lambda folder: raster(folder / "a.tif", 2),
    "finer raster": lambda folder: raster(folder / "a.tif", 0.25),
    "plain picture": lambda folder: raster(folder / "a.tif", 2, transform=None, crs=None),
}


@pytest.mark.parametrize("form", MASKS)
@pytest.mark.parametrize("box", [1, 3])
def test_each_form_of_mask_hides_the_same_ground(pair, tmp_path, form, box):
    scene = with_masks(open_scene(pair[0], "reference"), [str(MASKS[form](tmp_path))])
    window = scene.geometry.extent.padded(-30).reduced(box)
    centres = shapely.points((pixel_centres(window.width, window.height) + window.origin) * box)
    wrong = scene.masks[0].is_masked(window, (box, box)) != shapely.contains(LAKE, centres)
    assert shapely.distance(LAKE.boundary, centres[wrong]).max(initial=0) < 2


@pytest.mark.parametrize("setting", ["reference_mask", "moving_mask"])
def test_masked_ground_has_no_tie_points_and_is_still_written(pair, result, tmp_path, setting):
    masked = tilereg.register(*pair, **{setting: geojson(tmp_path / "a.geojson")})
    role = setting.removesuffix("mask")
    found, unmasked = (
        shapely.contains_xy(LAKE.buffer(-2), one.tiepoints[f"{role}col"], one.tiepoints[f"{role}row"])
        for one in (masked, result)
    )
    assert found.sum() == 0 and unmasked.sum() > 20
    assert true_error(masked.transform) < 0.8
    assert float(masked.warp().notnull().mean()) == pytest.approx(
        float(result.warp().notnull().mean()), abs=0.01
    )


def test_bounds_confine_the_matching_and_the_output(run, pair, tmp_path):
    bounds = 501_000, 4_995_000, 505_000, 4_999_000
    part = tilereg.register(*pair, aoi_bounds=bounds)
    assert part.warp().rio.bounds() == bounds and part.tiepoints.map_x.between(*bounds[::2]).all()
    assert true_error(part.transform, points=check_points(400, 400, 40) + 100) < 0.45
    run("register", *pair, "-o", tmp_path, "--aoi-bounds", *bounds)
    assert json.loads((tmp_path / "report.json").read_text())["tiepoints"] == part.report["tiepoints"]


def test_a_polygon_confines_the_tie_points(pair, tmp_path):
    part = tilereg.register(*pair, aoi=geojson(tmp_path / "a.geojson"))
    assert shapely.contains_xy(
        LAKE.buffer(1), part.tiepoints.reference_col, part.tiepoints.reference_row
    ).all()
    assert part.warp().rio.bounds() == pytest.approx(ON_THE_MAP.bounds, abs=11)


@pytest.mark.parametrize(
    ("setting", "make", "cause"),
    [
        ("moving_mask", lambda path: path, "does not exist"),
        ("moving_mask", lambda path: path.write_text('{"type": "Feat') and path, "not a vector file"),
        ("moving_mask", lambda path: geojson(path, shapely.LineString([(1, 1), (90, 9)])), "no polygon"),
        ("moving_mask", lambda path: geojson(path, ON_THE_MAP, in_degrees=False), "longitude and latitude"),
        ("aoi", lambda path: geojson(path, shapely.box(9000, 0, 9900, 900)), "lies outside"),
    ],
)
def test_an_unusable_file_is_named(pair, tmp_path, setting, make, cause):
    with pytest.raises(tilereg.InputError, match=rf"bad\.geojson.*{cause}"):
        tilereg.register(*pair, **{setting: make(tmp_path / "bad.geojson")})


def test_a_mask_over_everything_is_a_refusal_that_says_so(pair, tmp_path):
    with pytest.raises(tilereg.RegistrationRefused, match="masked"):
        tilereg.register(*pair, moving_mask=write(tmp_path / "all.tif", np.ones((HEIGHT, WIDTH), "uint8")))


def test_an_area_may_have_layers_in_several_crss(pair, tmp_path):
    box = shapely.box(500, 300, 700, 500)
    layers = {
        4326: shapely.transform(LAKE, lon_lat),
        32631: shapely.transform(box, lambda xy: np.transpose(TRANSFORM * xy.T)),
    }
    for code, shape in layers.items():
        options = {"layer": f"in{code}", "geometry_type": "Polygon", "crs": f"EPSG:{code}"}
        pyogrio.raw.write(tmp_path / "a.gpkg", shapely.to_wkb([shape]), [], [], **options)
    scene = within_area(open_scene(pair[0], "reference"), str(tmp_path / "a.gpkg"), None)
    inside = shapely.contains_xy(LAKE | box, *np.moveaxis(pixel_centres(WIDTH, HEIGHT), -1, 0))
    assert np.mean(scene.masks[0].is_masked(scene.geometry.extent, (1, 1)) == inside) < 0.002
