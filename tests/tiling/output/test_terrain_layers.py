import numpy as np
import pytest
import rasterio

from tests.support import scenes
from tests.support.raw_scenes import CENTRE, hills, lon_lat, write_dem
from tests.support.simulated_sensors import EARTH_FIXED, SimulatedRadar, write_sentinel1
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import Window
from tilereg.io.products import open_product
from tilereg.io.terrain.dem import open_terrain
from tilereg.models.mapping import Mapping
from tilereg.tiling.output import terrain_layers
from tilereg.tiling.output.terrain_layers import TerrainLayers
from tilereg.workflows.demo.simulation import pixel_centres

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = Grid(scenes.WIDTH, scenes.HEIGHT, scenes.TRANSFORM, rasterio.CRS.from_string(scenes.CRS).to_wkt())
WINDOW = Window(200, 200, 500, 330)


def layers_of(folder, radar, heights):
    product, dem = open_product(write_sentinel1(folder, radar)), write_dem(folder / "dem.tif", heights)
    raw = RawGeometry(radar.width, radar.height, product.sensor, open_terrain(dem), (0, 1000))
    return TerrainLayers(Mapping.nominal(GRID, raw, GRID.extent), GRID.extent)


@pytest.mark.parametrize("heading_deg", [192, 348])
def test_the_local_incidence_is_the_angle_between_the_normal_and_the_satellite(tmp_path, heading_deg):
    def ground(pixels):
        return np.transpose(EARTH_FIXED.transform(*lon_lat(pixels).T, 3 * hills(pixels)))

    radar = SimulatedRadar(**CENTRE, heading_deg=heading_deg)
    pixels = (pixel_centres(WINDOW.width, WINDOW.height) + WINDOW.origin)[::9, ::9].reshape(-1, 2)
    normals = np.cross(*(ground(pixels + step) - ground(pixels - step) for step in ((0, 0.1), (0.1, 0))))
    # The satellite's circle is nearest to a point where it passes the point's own direction in its plane.
    orbit = radar.state_vectors()[1][0]
    axis = np.cross(orbit[:3], orbit[3:]) / np.linalg.norm(np.cross(orbit[:3], orbit[3:]))
    in_plane = ground(pixels) - np.outer(ground(pixels) @ axis, axis)
    looks = in_plane * np.linalg.norm(orbit[:3]) / np.linalg.norm(in_plane, axis=1)[:, None] - ground(pixels)
    cosines = (normals * looks).sum(1) / np.linalg.norm(normals, axis=1) / np.linalg.norm(looks, axis=1)

    found = layers_of(tmp_path, radar, lambda at: 3 * hills(at)).compute(WINDOW)[1][::9, ::9].ravel()
    assert np.ptp(found) > 30 and np.abs(found - np.degrees(np.arccos(cosines))).max() < 0.3


@pytest.mark.parametrize(("most_halo_cells", "slack_px"), [(320, 3), (40, 6)])
def test_a_ridge_outside_the_tile_hides_ground_in_it(tmp_path, monkeypatch, most_halo_cells, slack_px):
    """The radar flies north and looks east, at a ridge that is 900 m high and has its crest at column 350."""
    monkeypatch.setattr(terrain_layers, "_MOST_HALO_CELLS", most_halo_cells)
    radar = SimulatedRadar(900, 500, **CENTRE, heading_deg=0)
    layers = layers_of(tmp_path, radar, lambda at: np.clip(1000 - 100 * np.abs(at[:, 0] - 350), 0, 900))
    tiles = [layers.compute(Window(left, 260, left + 40, 270)) for left in range(200, 480, 40)]
    classes, angles = (np.hstack(parts)[5] for parts in zip(*tiles, strict=True))
    tangent, beyond_px = np.tan(np.radians(angles[150 - 30])), np.arange(200, 480) + 0.5 - 350
    for bit, start_px, end_px in (1, -1 - 90 / tangent, -1), (2, 1, 1 + 90 * tangent):
        assert (classes[(beyond_px > start_px + slack_px) & (beyond_px < end_px - slack_px)] & bit).all()
    assert (classes[beyond_px < -1 - 90 / tangent - slack_px] == 0).all()
    assert (classes[beyond_px > 1 + 90 * tangent + slack_px] == 0).all()
    assert (classes[(beyond_px > -100) & (beyond_px < -slack_px)] == 1).all()
    assert (classes[(beyond_px > 15) & (beyond_px < 60)] == 2).all()
