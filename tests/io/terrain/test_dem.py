import json
import logging
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Transformer
from scipy import ndimage

from tests.support.sensor_oracles import surroundings
from tests.support.simulated_sensors import write_raster
from tests.support.stored_models import read_raw
from tilereg.errors import InputError
from tilereg.geometry.terrain import intersect
from tilereg.io.products.rpc_files import image_rpc
from tilereg.io.terrain import height_grid
from tilereg.io.terrain.dem import open_terrain, require_cover

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CELL_DEG = 0.001
ROUGH = np.random.default_rng(0).uniform(0, 500, (400, 600)).astype("float32")
PLANE = (100 + np.arange(600) + 2 * np.arange(400)[:, None]).astype("float32")
CELLS = np.random.default_rng(1).uniform(0, (600, 400), (20000, 2))
ROME = np.array([[12.3, 41.8]])


def write_dem(path, heights, column=0, row=0, west=12.0, crs="EPSG:4326", **profile):
    transform = Affine(CELL_DEG, 0, west + column * CELL_DEG, 0, -CELL_DEG, 42 - row * CELL_DEG)
    return write_raster(path, heights, crs=crs, transform=transform, **profile)


def write_geoid(path, values=None, west=-180):
    values = np.full((18, 36), 48, "float32") if values is None else values
    return write_raster(path, values, crs="EPSG:4326", transform=Affine(10, 0, west, 0, -10, 90))


def lon_lat(cells, west=12.0):
    return np.c_[(west + cells[:, 0] * CELL_DEG + 180) % 360 - 180, 42 - cells[:, 1] * CELL_DEG]


def bilinear(heights, cells):
    return ndimage.map_coordinates(heights.astype(float), cells[:, ::-1].T - 0.5, order=1, mode="nearest")


@pytest.mark.parametrize("west", [12.0, 179.7, 300.0])
def test_heights_are_bilinear_and_end_with_the_dem(tmp_path, west):
    terrain = open_terrain(write_dem(tmp_path / "dem.tif", ROUGH, west=west))
    assert np.abs(terrain.heights(lon_lat(CELLS, west)) - bilinear(ROUGH, CELLS)).max() < 1e-3
    outside = np.array([[-0.01, 5], [600.01, 5], [5, -0.01], [5, 400.01], [np.nan, 5], [5, np.inf]])
    assert np.isnan(terrain.heights(lon_lat(outside, west))).all()
    assert terrain.heights(np.empty((0, 2))).shape == (0,)


def test_tiles_join_without_a_seam_even_through_a_void(tmp_path):
    heights = ROUGH.copy()
    heights[140:160, 290:315] = np.nan
    tiles = [
        write_dem(
            tmp_path / f"{row}_{column}.tif", heights[row : row + rows, column : column + 300], column, row
        )
        for row, rows in ((0, 150), (150, 250))
        for column in (0, 300)
    ]
    points = lon_lat(np.vstack([CELLS, [[300, 150], [300, 20], [20, 150]]]))
    whole = open_terrain(write_dem(tmp_path / "whole.tif", heights)).heights(points)
    assert np.abs(open_terrain(tiles).heights(points) - whole).max() < 1e-3


def test_a_projected_dem_in_scaled_feet(tmp_path):
    transform = Affine(30, 0, 280_000, 0, -30, 4_660_000)
    path = write_raster(tmp_path / "dem.tif", ROUGH.astype("int16"), crs="EPSG:32633", transform=transform)
    with rasterio.open(path, "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.units = [0.5], [100], ["ft"]
    x, y = 280_000 + 30 * CELLS[:, 0], 4_660_000 - 30 * CELLS[:, 1]
    points = np.transpose(Transformer.from_crs(32633, 4326, always_xy=True).transform(x, y))
    expected_m = (bilinear(ROUGH.astype("int16"), CELLS) * 0.5 + 100) * 0.3048
    assert np.abs(open_terrain(path).heights(points) - expected_m).max() < 1e-3


@pytest.mark.parametrize(("void", "nodata"), [(np.nan, None), (0, 0), (-32768, None)])
def test_a_small_void_continues_the_slope(tmp_path, void, nodata):
    heights = PLANE.copy()
    heights[240:270, 245:280] = void
    terrain = open_terrain(write_dem(tmp_path / "dem.tif", heights, nodata=nodata))
    assert np.abs(terrain.heights(lon_lat(CELLS)) - bilinear(PLANE, CELLS)).max() < 1e-3


def test_a_large_void_is_filled_alike_whatever_is_asked_and_whichever_thread_asks(tmp_path):
    heights = PLANE.copy()
    heights[60:350, 100:560] = np.nan
    together = open_terrain(write_dem(tmp_path / "a.tif", heights)).heights(lon_lat(CELLS[:300]))
    assert PLANE.min() <= together.min() and together.max() <= PLANE.max()
    terrain = open_terrain(write_dem(tmp_path / "b.tif", heights))
    with ThreadPoolExecutor(3) as pool:
        alone = np.concatenate(list(pool.map(terrain.heights, lon_lat(CELLS[:300])[:, None])))
    assert (alone == together).all()


def test_memory_does_not_grow_with_the_area(tmp_path, monkeypatch):
    monkeypatch.setattr(height_grid, "_CACHED_BLOCKS", 8)
    terrain = open_terrain(write_dem(tmp_path / "dem.tif", np.full((3000, 3000), 7, "uint8"), tiled=True))
    tracemalloc.start()
    heights_m = terrain.heights(lon_lat(CELLS[:2000] * (5, 7.5)))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert heights_m == pytest.approx(7) and peak_bytes < 3000 * 3000


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_geoid_closes_on_itself(tmp_path, west):
    geoid = write_geoid(tmp_path / "geoid.tif", np.tile(np.arange(36, dtype="float32"), (18, 1)), west)
    points = np.array([[west, 0], [west - 2.5, 0], [west + 10, 0]])
    assert open_terrain(None, geoid, 100).heights(points) == pytest.approx([117.5, 126.25, 100.5])


@pytest.mark.parametrize(
    ("crs", "grid", "note", "warned"),
    [
        ("EPSG:4326+5773", "egm96_15.tif", None, False),
        ("EPSG:4326+3855", "us_nga_egm08_25.tif", None, False),
        ("EPSG:4326+3855", "egm96_15.tif", "over EGM2008, but egm96_15.tif is EGM96", True),
        ("EPSG:4326+5773", "local.tif", "local.tif is taken to be that geoid", False),
        ("EPSG:4326", "egm96_15.tif", "taken to be over the geoid in egm96_15.tif", False),
        ("EPSG:4326", None, "taken to be over the ellipsoid", True),
        ("EPSG:4979", None, None, False),
    ],
)
def test_the_geoid_is_applied_and_assumptions_are_stated(tmp_path, caplog, crs, grid, note, warned):
    caplog.set_level(logging.INFO, "tilereg")
    dem = write_dem(tmp_path / "dem.tif", np.full((400, 600), 10, "uint8"), crs=crs)
    terrain = open_terrain([dem], grid and write_geoid(tmp_path / grid))
    assert terrain.heights(ROME) == pytest.approx(58 if grid else 10)
    assert [note in text for text in terrain.notes] == ([True] if note else [])
    assert list(terrain.notes) == caplog.messages and ("WARNING" in caplog.text) == warned


def test_unusable_terrain_is_refused(tmp_path):
    egm96, egm08, ellipsoidal = (
        write_dem(tmp_path / f"{code}.tif", PLANE, crs=f"EPSG:{code}")
        for code in ("4326+5773", "4326+3855", 4979)
    )
    geoid = write_geoid(tmp_path / "egm96.tif")
    (tmp_path / "text.tif").write_text("heights")
    for arguments, cause in [
        ((egm96,), r"over EGM96.*us_nga_egm96_15\.tif.*--geoid"),
        (([egm96, egm08], geoid), "different surfaces"),
        ((ellipsoidal, geoid), "no geoid applies"),
        ((tmp_path / "absent.tif",), r"DEM .*absent\.tif cannot be found"),
        ((tmp_path / "text.tif",), r"Cannot read heights from .*text\.tif"),
        ((write_raster(tmp_path / "plain.tif", PLANE),), "needs a band, a CRS"),
        ((), "either a DEM or a constant height"),
        ((ellipsoidal, None, 5), "not both"),
        ((None, None, np.nan), "must be between"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_terrain(*arguments)
    with pytest.raises(InputError, match="is not a geoid"):
        open_terrain(egm96, ellipsoidal).heights(ROME)
    ellipsoidal.write_bytes(ellipsoidal.read_bytes()[:100_000])
    with pytest.raises(InputError, match="damaged or truncated"):
        open_terrain(ellipsoidal).heights(ROME)


def test_stored_terrain_works_from_elsewhere_and_names_what_has_moved(tmp_path, monkeypatch):
    dem, geoid = write_dem(tmp_path / "dem.tif", PLANE), write_geoid(tmp_path / "geoid.tif")
    monkeypatch.chdir(tmp_path)
    terrains = (
        open_terrain(None, None, 5),
        open_terrain(None, "geoid.tif", 5),
        open_terrain("dem.tif", "geoid.tif"),
    )
    monkeypatch.chdir(tmp_path.parent)
    for terrain, expected_m in zip(terrains, (5, 53, 846.5), strict=True):
        assert terrain.heights(ROME) == pytest.approx(expected_m)
        stored, pickled = json.loads(json.dumps(terrain.to_dict())), pickle.dumps(terrain)
        assert (
            read_raw(tmp_path, terrain=stored).terrain == pickle.loads(pickled) == terrain
            and len(pickled) < 1000
        )
    geoid.unlink()
    with pytest.raises(InputError, match=r"needs the geoid \S*geoid\.tif, which cannot be found"):
        read_raw(tmp_path, terrain=stored)
    dem.unlink()
    with pytest.raises(InputError, match=r"needs the DEM \S*dem\.tif and the geoid"):
        read_raw(tmp_path, terrain=stored)
    with pytest.raises(InputError, match="damaged"):
        read_raw(tmp_path, terrain={"type": "dem"})


def test_a_dem_must_have_data_under_the_footprint(tmp_path):
    heights = PLANE.copy()
    heights[:, 300:] = np.nan
    terrain = open_terrain(write_dem(tmp_path / "dem.tif", heights))
    require_cover(terrain, surroundings(12.15, 41.8, 0.1, 2), "scene")
    require_cover(terrain, surroundings(12.0, 41.8, 0.1, 2), "scene")
    require_cover(terrain, surroundings(15, 44, 20, 2), "scene")
    for lon in 12.45, 14:
        with pytest.raises(InputError, match=r"DEM \(.*dem\.tif\) has no data where scene lies"):
            require_cover(terrain, surroundings(lon, 41.8, 0.1, 2), "scene")


def test_real_terrain_meets_the_surveyed_points(data):
    terrain = open_terrain(data / "quickbird" / "dem.tif", data / "geoid" / "egm96_15.gtx")
    field = np.loadtxt(data / "quickbird" / "field_points.csv", delimiter=",", skiprows=1)
    error_m = terrain.heights(field[:, :2]) - field[:, 2]
    # The geoid lies 28 m above the ellipsoid here.
    assert np.isfinite(error_m).sum() >= 2 and np.nanmax(np.abs(error_m)) < 5


def test_rays_meet_a_real_surface_with_voids(data):
    terrain = open_terrain(data / "pleiades" / "dsm.tif")
    with rasterio.open(data / "pleiades" / "img_01.tif") as image:
        rpc = image_rpc(image)
    east_north = np.random.default_rng(0).uniform((359_746, 7_651_554), (360_106, 7_651_923), (2000, 2))
    points = np.transpose(Transformer.from_crs(32740, 4326, always_xy=True).transform(*east_north.T))
    pixels = rpc.to_pixel(points, terrain.heights(points))
    found = intersect(rpc, terrain, pixels)
    assert np.abs(rpc.to_pixel(found, terrain.heights(found)) - pixels).max() < 0.01


def test_the_vertical_datum_of_an_old_geotiff_is_seen(tmp_path):
    dem = write_dem(tmp_path / "old.tif", PLANE, crs="EPSG:4326+3855", geotiff_version="1.0")
    with pytest.raises(InputError, match="heights over EGM2008"):
        open_terrain(dem)
