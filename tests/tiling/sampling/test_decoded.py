from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

import tilereg
from tests.support import scenes
from tilereg.geometry.window import Window
from tilereg.io.raster.opening import open_scene
from tilereg.tiling.sampling import decoded

PIXELS = np.random.default_rng(0).integers(0, 255, (2, 1100, 2300), "uint8")
PIXELS[1] = 255 * (PIXELS[1] > 30)  # In a PNG, it is alpha.
LAYOUTS = {
    "striped.tif": {"compress": "lzw", "blockysize": 1},
    "tiled.tif": {"compress": "deflate", "tiled": True, "blockxsize": 400, "blockysize": 400},
    "plain.tif": {},
    "planes.tif": {"interleave": "band"},
    "lossless.jp2": {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100},
    "alpha.png": {"driver": "PNG"},
}


@pytest.fixture(scope="module", params=LAYOUTS)
def path(request, tmp_path_factory):
    return scenes.write(tmp_path_factory.mktemp("layout") / request.param, PIXELS, **LAYOUTS[request.param])


@given(st.integers(0, 2299), st.integers(0, 1099), st.integers(1, 1500), st.integers(1, 700))
def test_any_window_is_what_was_written(path, left, top, width, height):
    scene = open_scene(path, "moving")
    window = Window(left, top, left + width, top + height) & scene.geometry.extent
    pixels, valid = decoded.read_pixels(scene.file, window, scene.band_indexes(), scene.content)
    expected = PIXELS[:, *window.within(scene.geometry.extent)]
    np.testing.assert_array_equal(pixels, expected[: len(pixels)])
    np.testing.assert_array_equal(valid, expected[1] > 0 if path.suffix == ".png" else None)


@pytest.mark.parametrize("name", ["striped.tif", "lossless.jp2"])
def test_overlapping_tiles_on_many_threads_decode_each_pixel_once(tmp_path, monkeypatch, name):
    scene, windows, read = (
        open_scene(scenes.write(tmp_path / name, PIXELS, **LAYOUTS[name]), "moving"),
        [],
        decoded.read_window,
    )
    monkeypatch.setattr(decoded, "read_window", lambda *given: windows.append(given[1]) or read(*given))
    tiles = [tile.padded(40) & scene.geometry.extent for tile in scene.geometry.extent.split(300)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda tile: decoded.read_pixels(scene.file, tile, (1,), scene.content), tiles * 2))
    assert sum(window.width * window.height for window in windows) == PIXELS[0].size


def test_a_rewritten_file_is_read_anew(tmp_path):
    for value in (1, 2):
        scene = open_scene(
            scenes.write(tmp_path / "a.tif", np.full((9, 9), value, "uint8"), compress="lzw"), "moving"
        )
        assert decoded.read_pixels(scene.file, Window(0, 0, 1, 1), (1,), scene.content)[0].item() == value


@pytest.mark.parametrize(
    "name", ["plain.tif", "planes.tif", "striped.tif", "tiled.tif", "lossless.jp2", "alpha.png"]
)
def test_a_truncated_file_is_an_error_and_never_pixels(tmp_path, name):
    path = scenes.write(tmp_path / name, PIXELS, **LAYOUTS[name])
    path.write_bytes(path.read_bytes()[:-50_000])
    with pytest.raises(tilereg.InputError, match=f"{name} cannot be read"):
        scene = open_scene(path, "moving")
        decoded.read_pixels(scene.file, Window(2000, 0, 2300, 1100), scene.band_indexes(), scene.content)


def test_a_whole_plain_file_is_read_directly(tmp_path):
    path = scenes.write(tmp_path / "a.tif", PIXELS)
    with rasterio.open(path) as dataset:
        assert dataset.block_shapes[0][1] == dataset.width
    assert open_scene(path, "moving").file.direct
