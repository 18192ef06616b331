import numpy as np
import pytest
import rioxarray
import shapely
from affine import Affine
from scipy import ndimage

from tests.support.scenes import TRANSFORM, texture, write
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.opening import open_scene
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output import composition
from tilereg.tiling.output.composition import Composition, Layer
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source

WIDTH, HEIGHT, PLACES = 2100, 120, (Window(5, 5, 1040, 100), Window(990, 20, 1500, 115))


@pytest.mark.parametrize("feather_px", [0, 30])
def test_tiles_add_up_to_the_whole_composite_and_carry_only_their_own_scenes(
    tmp_path, monkeypatch, feather_px
):
    whole, sources = np.full((2, HEIGHT, WIDTH), np.nan, "float32"), []
    for number, place in enumerate(PLACES):
        pixels = texture(*place.shape, seed=number)
        pixels[40:50, -30:-20] = np.nan
        whole[number, *place.within(Window(0, 0, WIDTH, HEIGHT))] = pixels
        path = write(
            tmp_path / f"{number}.tif",
            pixels,
            transform=TRANSFORM * Affine.translation(*place.origin),
            nodata=np.nan,
        )
        # A scene with no file of its own, as from Zarr, is fed to the tasks.
        scene = open_scene(rioxarray.open_rasterio(path, chunks=200) if number else path, "moving")
        grid = Grid(WIDTH, HEIGHT, TRANSFORM, scene.geometry.crs)
        sampler = Sampler(PlaneReader.of(scene), Mapping.nominal(grid, scene.geometry, place))
        sources.append(Layer(Source(scene, sampler), number + 1, place.padded(2)))
    carried, compose = [], composition._compose
    monkeypatch.setattr(
        composition, "_compose", lambda cuts, *rest: (carried.append(len(cuts)), compose(cuts, *rest))[1]
    )
    outlines = [
        shapely.MultiPoint(place.lattice(2)).envelope for place in (*PLACES, Window(3000, 0, 3100, 50))
    ]

    found, numbers = np.full((HEIGHT, WIDTH), np.nan), np.zeros((HEIGHT, WIDTH))
    tiles = Composition(grid, scene.content, outlines, sources.__getitem__, feather_px).tiles()
    for tile, source in Runner().gather("", list(map(tiles.task, tiles.windows))):
        found[tile.window.within(grid.extent)], numbers[tile.window.within(grid.extent)] = (
            tile.pixels[0],
            source.pixels[0],
        )

    valid = np.isfinite(whole)
    if feather_px:
        weights = np.minimum([ndimage.distance_transform_edt(one) for one in valid], feather_px)
    else:
        weights = np.array([valid[0], valid[1] & ~valid[0]], float)
    expected = np.nansum(whole * weights, axis=0) / np.where(valid.any(axis=0), weights.sum(axis=0), np.nan)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    # Equal weights may round either way.
    assert np.sum(numbers != (weights.argmax(axis=0) + 1) * valid.any(axis=0)) < 10
    assert carried == [2, 2]
