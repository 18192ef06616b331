"""Copernicus DEM, from a mirror on loopback. No test leaves a URL at its default."""

import json

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from tests.support.servers import counts, serving
from tests.support.simulated_sensors import write_raster
from tests.support.stored_models import read_raw
from tilereg.errors import InputError
from tilereg.geometry.base import WGS84
from tilereg.geometry.grid import Grid
from tilereg.geometry.terrain import ConstantHeight
from tilereg.io import remote
from tilereg.io.config_file import read_config
from tilereg.io.terrain.cells import Cell, cell_of_tile, cells_under
from tilereg.io.terrain.source import TerrainSource
from tilereg.settings import Settings, validated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WEST, EAST = "Copernicus_DSM_COG_10_S01_00_W001_00_DEM", "Copernicus_DSM_COG_10_S01_00_E000_00_DEM"
GEOID_M = 17


def scene(west=-0.5, east=1.5):
    return Grid(10, 10, Affine((east - west) / 10, 0, west, 0, -0.05, -0.25), WGS84)


def write_tile(folder, name, west, heights):
    """As published: the first sample's centre is on the north-west corner."""
    transform = Affine.translation(west, 0) * Affine.scale(1 / 120, -1 / 120) * Affine.translation(-0.5, -0.5)
    pixels = np.broadcast_to(heights, (120, 120)).astype("float32")
    return write_raster(folder / name / f"{name}.tif", pixels, crs="EPSG:4326", transform=transform)


@pytest.fixture
def mirror(tmp_path):
    """Land at 200 m, which ends in the middle of the eastern tile."""
    folder = tmp_path / "mirror"
    write_tile(folder, WEST, -1, 200)
    write_tile(folder, EAST, 0, np.where(np.arange(120) < 60, 200, 0))
    geoid = np.full((18, 36), GEOID_M, "float32")
    write_raster(folder / "geoid.tif", geoid, crs="EPSG:4326", transform=Affine(10, 0, -180, 0, -10, 90))
    return folder


def source(host, cache, **options):
    urls = {"dem_url": f"http://{host}?key=secret", "geoid_url": f"http://{host}/geoid.tif"}
    return TerrainSource.of(Settings(dem="Copernicus", dem_cache=cache, **urls), **options)


def cached(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


def assert_has_land_and_sea(terrain, undulation_m):
    lons = np.array([-0.4, 0, 0.9, 0.998, 1.4, 2.5])
    expected = np.array([200, 200, 0, 0, 0, np.nan]) + undulation_m
    np.testing.assert_allclose(terrain.heights(np.c_[lons, 0 * lons - 0.5]), expected)
    nodes = np.array(np.meshgrid(np.linspace(0.8, 2.2, 15), [-0.4, -0.5]))
    between = terrain.heights_between(nodes, 20, (20, 280))
    assert (between[:, :238] == undulation_m).all() and np.isnan(between[:, 242:]).all()
    assert (
        "N01" not in terrain.notes[-1]
        and "S01 E001, so that ground is taken to be at sea" in terrain.notes[-1]
    )


def test_the_tiles_under_a_scene_are_fetched_once_and_the_sea_has_a_height(mirror, tmp_path):
    cache, stages = tmp_path / "cache", []
    with serving(mirror) as host:
        terrain = source(host, cache, progress=lambda *told: stages.append(told)).terrain_under(scene(), "a")
        assert source(host, cache).terrain_under(scene(), "a") == terrain
        assert counts(host)["requests"] == 4
    assert_has_land_and_sea(terrain, GEOID_M)
    assert stages[-3:] == [("Downloading the DEM", 3, 3), *(("Downloading the geoid", n, 1) for n in (0, 1))]
    assert len(cached(cache)) == 4 and "secret" not in next(cache.glob("*.sea")).read_text()


def test_a_map_projected_scene_needs_no_geoid_and_an_area_of_interest_fewer_tiles(mirror, tmp_path):
    with serving(mirror) as host:
        confined = source(host, tmp_path / "cache").within(np.array([(-0.6, -0.6), (-0.4, -0.4)]), WGS84)
        assert confined.heights_under(scene(), "a").heights(np.array([[-0.5, -0.5]])) == 200
        assert confined.terrain_under(scene(40, 41), "elsewhere") == ConstantHeight(0)
    assert cached(tmp_path / "cache") == [f"{WEST}.tif"]


def test_a_dry_run_downloads_nothing(mirror, tmp_path):
    with serving(mirror) as host:
        assert source(host, tmp_path / "cache", offline=True).terrain_under(scene(), "a") == ConstantHeight(0)
        assert counts(host)["requests"] == 0 and not (tmp_path / "cache").exists()


@pytest.mark.parametrize("fault", ["busy", "drop", "cut"])
def test_a_failed_download_is_tried_again(mirror, tmp_path, monkeypatch, fault):
    monkeypatch.setattr(remote.time, "sleep", lambda _: None)
    with serving(mirror) as host:
        assert_has_land_and_sea(
            source(f"{host}/{fault}", tmp_path / "cache").terrain_under(scene(), "a"), GEOID_M
        )


def test_half_a_file_a_refusal_or_a_wrong_mirror_is_not_taken_for_sea(mirror, tmp_path):
    tile = mirror / WEST / f"{WEST}.tif"
    tile.write_bytes(tile.read_bytes()[:30_000])
    with serving(mirror) as host:
        for base, cause in ("", "not a whole GeoTIFF"), ("/denied", "403"), ("/other", "dem_url is wrong"):
            with pytest.raises(InputError, match=cause) as raised:
                source(host + base, tmp_path / "cache").terrain_under(scene(), "a")
            assert "secret" not in str(raised.value) and not cached(tmp_path / "cache")


def test_the_users_own_tiles_get_their_sea_but_missing_land_does_not(mirror, caplog):
    given_tiles = TerrainSource.of(Settings(dem=mirror / "*" / "*.tif"))
    assert_has_land_and_sea(given_tiles.heights_under(scene(), "a"), 0)
    terrain = given_tiles.heights_under(scene(-1.5, 0.5), "a")
    assert np.isnan(terrain.heights(np.array([[-1.2, -0.5]]))) and "S01 W002. That is not sea" in caplog.text


def test_the_sea_is_stored_with_a_model(mirror, tmp_path):
    terrain = TerrainSource.of(Settings(dem=mirror / "*" / "*.tif")).heights_under(scene(), "a")
    assert read_raw(tmp_path, terrain=json.loads(json.dumps(terrain.to_dict()))).terrain == terrain


@given(st.floats(-180, 180), st.floats(-88, 88))
def test_every_point_of_a_footprint_has_its_tile_named(lon, lat):
    corners = np.array([(lon - 0.7, lat - 0.3), (lon + 0.7, lat + 0.3), (lon, lat + 0.4)])
    corners[:, 0] = (corners[:, 0] + 180) % 360 - 180
    cells = cells_under(corners, 0.001)
    assert {Cell(*map(int, np.floor(corner))) for corner in corners} <= cells and len(cells) <= 6
    assert {cell_of_tile(f"/any/{cell.tile_name}.tif") for cell in cells} == cells


def test_a_scene_over_a_pole_needs_every_longitude():
    assert len(cells_under(np.array([(lon, -89.5) for lon in range(-180, 180, 45)]), 0.03)) == 360


@pytest.mark.parametrize(
    "values",
    [
        {"dem": "dem.tif", "dem_url": "http://127.0.0.1"},
        {"dem_cache": "folder"},
        {"dem": ["copernicus", "dem.tif"]},
        {"dem": "copernicus", "dem_url": "folder"},
    ],
)
def test_download_settings_that_would_do_nothing_are_refused(values):
    with pytest.raises(InputError, match="setting dem"):
        validated(Settings, values)


def test_the_word_is_no_path_in_a_settings_file(tmp_path):
    (tmp_path / "a.toml").write_text('dem = "copernicus"\ndem_cache = "tiles"\n')
    assert read_config(tmp_path / "a.toml") == {"dem": "copernicus", "dem_cache": str(tmp_path / "tiles")}
