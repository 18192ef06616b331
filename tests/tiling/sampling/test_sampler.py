from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio import warp
from scipy import ndimage

from tests.support.scenes import CRS, TRANSFORM, texture, write
from tilereg.geometry import lattice
from tilereg.geometry.window import Window
from tilereg.io.raster.opening import open_scene
from tilereg.models.mapping import Mapping
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.matching.pyramid import Pyramid
from tilereg.tiling.sampling import planes
from tilereg.tiling.sampling.interpolation import resample
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile
from tilereg.tiling.sampling.survey import survey

WINDOW = Window(0, 0, 120, 100)


def sampler_for(source, change, resampling="cubic"):
    """Samples `source` on its own grid, changed by an affine transform of pixels."""
    scene = open_scene(source, "moving")
    grid = replace(scene.geometry, transform=scene.geometry.transform * change)
    mapping = Mapping.nominal(grid, scene.geometry, WINDOW)
    return scene, Sampler(PlaneReader.of(scene), mapping, resampling=resampling)


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "cubic"])
def test_resampling_agrees_with_gdal(tmp_path, resampling):
    pixels, change = (
        texture(200, 200),
        Affine.translation(40.3, 20.7) * Affine.rotation(11) * Affine.scale(0.7),
    )
    sampler = sampler_for(write(tmp_path / "a.tif", pixels), change, resampling)[1]
    expected = np.zeros(WINDOW.shape, "float32")
    grids = {"src_transform": TRANSFORM, "dst_transform": TRANSFORM * change, "src_crs": CRS, "dst_crs": CRS}
    warp.reproject(pixels, expected, resampling=warp.Resampling[resampling], XSCALE=1, YSCALE=1, **grids)
    assert np.mean(np.abs(sampler.sample(WINDOW)[0] - expected) > 1e-3) < 0.001


@given(st.floats(-4, 4), st.floats(-4, 4), st.floats(-0.03, 0.03), st.sampled_from([-np.inf, 0]))
def test_positions_along_rows_give_the_values_that_they_give_in_any_order(left, top, slope, floor):
    plane = np.random.default_rng(0).exponential(1, (20, 130)).astype("float32")
    plane[8, 70:73] = np.nan
    rows, columns = np.indices(plane.shape) + 0.5
    positions = np.array([left + columns * (1 + slope / 3), top + rows + slope * columns], "float32")
    along, down = np.empty(plane.shape, "float32"), np.empty(plane.shape[::-1], "float32")
    resample(plane, positions, "cubic", along, floor)
    resample(plane, positions.transpose(0, 2, 1), "cubic", down, floor)
    np.testing.assert_allclose(along, down.T, atol=1e-5)


@pytest.mark.parametrize("factor", [2, 3.3, 8])
def test_shrinking_keeps_positions_and_drops_what_would_alias(tmp_path, factor):
    rows, columns = np.indices((1000, 1000)) + 0.5
    pixels = (columns + 2 * rows + 50 * np.sin(columns * 2 * np.pi * 0.9 / factor)).astype("float32")
    found = sampler_for(write(tmp_path / "a.tif", pixels), Affine.scale(factor))[1].sample(WINDOW)[0]
    rows, columns = (np.indices(WINDOW.shape) + 0.5) * factor
    error = (found - columns - 2 * rows)[3:-3, 3:-3]
    assert abs(error.mean()) < 0.15 and error.std() < 0.2 * 50 / np.sqrt(2)


@pytest.mark.parametrize("factor", [0.6, 1, 5])
def test_nodata_is_neither_blended_in_nor_grown(tmp_path, factor):
    pixels = np.full((700, 700), 100, "int16")
    pixels[:, : round(50 * factor)] = -9999
    path = write(tmp_path / "a.tif", pixels, nodata=-9999)
    found = sampler_for(path, Affine.scale(factor) * Affine.translation(0.2, 0.2))[1].sample(WINDOW)[0]
    assert np.isnan(found[:, :50]).all()
    np.testing.assert_allclose(found[:, 50:], 100, rtol=1e-5)


@pytest.mark.parametrize("factor", [1, 4.5])
def test_tiles_pieces_and_chunks_leave_no_seam(tmp_path, monkeypatch, factor):
    path = write(tmp_path / "a.tif", np.stack([texture(500, 520, seed) for seed in (0, 1)]))
    change = Affine.rotation(5) * Affine.scale(factor)
    whole = sampler_for(path, change)[1].sample(WINDOW)
    monkeypatch.setattr(planes, "_WHOLE_PIECE_VALUES", 1000)
    monkeypatch.setattr(planes, "_PIECE_PX", 50)
    for source in (path, rioxarray.open_rasterio(path, chunks={"band": 1, "y": 130, "x": 77})):
        scene, sampler = sampler_for(source, change)
        for tile in WINDOW.split(64):
            (found,) = Runner().gather("", [task(SourceTile.sample, Source(scene, sampler).tile(tile))])
            np.testing.assert_allclose(found, whole[:, *tile.within(WINDOW)], atol=1e-3)


@given(st.floats(0, 5), st.floats(60, 2000), st.booleans())
def test_the_lattice_stays_within_its_tolerance(height, wavelength, kinked):
    def bent(points):
        wave = np.sin(2 * np.pi * (points @ [[0.8], [0.6]]) / wavelength)
        return points + height * (np.abs(wave) if kinked else wave)

    nodes, step = lattice.evaluate(bent, WINDOW, lattice.TOLERANCE_PX)
    dense = lattice.densify(nodes.astype("float32"), step, *WINDOW.shape)
    centres = np.indices(WINDOW.shape)[::-1].reshape(2, -1).T + 0.5
    assert np.hypot(*(dense.reshape(2, -1).T - bent(centres)).T).max() <= lattice.TOLERANCE_PX * 1.1


@pytest.mark.parametrize("side", [50, 128, 400])
def test_zeros_at_the_border_are_nodata_and_zeros_inside_are_data(tmp_path, side):
    rows, columns = np.indices((300, 400))
    pixels = np.where((columns < rows // 4) | (rows > 296) | (columns > 380 + rows // 30), 0, 7).astype(
        "uint8"
    )
    pixels[100:150, 200:260] = pixels[20, 300] = 0
    scene = open_scene(write(tmp_path / "a.tif", pixels), "moving")
    found = replace(survey(scene, (1,), scene.geometry.extent, Runner(), "").reader, tone=None)
    labels = ndimage.label(np.pad(pixels == 0, 1, constant_values=True))[0]
    expected = (labels == labels[0, 0])[1:-1, 1:-1]
    for tile in scene.geometry.extent.split(side):
        missing = np.isnan(found.load(planes.Request(tile), None)[0])
        np.testing.assert_array_equal(missing, expected[tile.within(scene.geometry.extent)])


def test_an_alpha_band_is_a_mask_and_no_band(tmp_path):
    pixels = np.full((4, 100, 120), 200, "uint8")
    pixels[3, :30] = 0
    path = write(tmp_path / "a.tif", pixels, photometric="RGB", alpha="YES")
    assert rasterio.open(path).colorinterp[3].name == "alpha"
    found = sampler_for(path, Affine.identity())[1].sample(WINDOW)
    assert len(found) == 3 and np.isnan(found[:, :30]).all() and (found[:, 30:] == 200).all()


@given(st.integers(100, 9000), st.integers(100, 9000), st.integers(128, 2048), st.sampled_from([1, 2, 8]))
def test_each_point_lies_in_exactly_one_core(width, height, tile_size, pixel_size):
    region = Window(37, 11, 37 + width, 11 + height)
    level = Pyramid(region, 1, *[min(width, height)] * 2, Settings(tile_size=tile_size)).level(
        pixel_size, 4, last=True
    )
    points = region.padded(-1).lattice(7).round() / pixel_size
    assert (sum(core.contains(points).astype(int) for core in level.cores) == 1).all()
