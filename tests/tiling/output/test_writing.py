"""The COG writer, against GDAL, rio-cogeo and tifffile."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
from affine import Affine
from rio_cogeo.cogeo import cog_validate

from tests.support.scenes import TRANSFORM
from tilereg.geometry.grid import Grid
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.results.cog import write_array, writer
from tilereg.io.results.rasters import OutputRaster, RasterTile
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.output.writing import Tiles, Unchanged, write_cogs

CRS = rasterio.CRS.from_epsg(32614).to_wkt()
GDAL_VALIDATOR = "/usr/bin/python3", "-I", "-m", "osgeo_utils.samples.validate_cloud_optimized_geotiff"


def image(dtype="uint16", bands=1, shape=(70, 4300), nodata=0):
    """Noise with a gap, as a masked array, and its content."""
    random = np.random.default_rng(0)
    values = random.uniform(1, 120, (bands, *shape)).astype(dtype)
    gap = np.broadcast_to(np.hypot(*np.indices(shape) - 31) < 20, values.shape)
    described = tuple(Band(index + 1) for index in range(bands))
    return np.ma.array(values, mask=gap.copy()), RasterContent(
        described, values.dtype, nodata, nodata is None
    )


def write(path, pixels, content, side_px=1024, threads=2, left=0, skipped=(), unchanged=None):
    """Return how many tiles were made. `skipped` numbers those that are left blank."""
    grid = Grid(pixels.shape[2], pixels.shape[1], TRANSFORM * Affine.translation(left, 0), CRS)

    def cut(window):
        part = pixels[:, *window.within(grid.extent)]
        return RasterTile(window, part.filled(content.nodata or 0), ~part.mask[0] if content.masked else None)

    windows = [one for index, one in enumerate(grid.extent.split(side_px)) if index not in skipped]
    tiles = Tiles(side_px, windows, lambda window: task(cut, window))
    unchanged = unchanged and Unchanged([unchanged[0]], [windows[index] for index in unchanged[1]])
    copied = write_cogs([OutputRaster(path, grid, content)], tiles, Runner(threads=threads), "", unchanged)
    return len(tiles.windows) - len(copied)


def read(path, **options):
    with rasterio.open(path, **options) as dataset:
        return dataset.read(masked=True)


def assert_same(found, expected, atol=0):
    np.testing.assert_array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    np.testing.assert_allclose(found.filled(0), expected.filled(0), rtol=0, atol=atol)


def mean_of_four(pixels):
    bands, rows, columns = pixels.shape
    even = np.ma.masked_all((bands, rows + rows % 2, columns + columns % 2))
    even[:, :rows, :columns] = pixels
    return even.reshape(bands, -1, 2, even.shape[2] // 2, 2).mean(axis=(2, 4))


@pytest.mark.parametrize(
    ("dtype", "bands", "nodata"),
    [
        ("uint8", 4, None),
        ("int8", 1, -128),
        ("uint16", 2, 0),
        ("int32", 1, -9999),
        ("uint64", 1, None),
        ("float32", 3, np.nan),
        ("float64", 1, -9999),
    ],
)
def test_every_type_is_a_valid_cog_whose_overviews_are_means_of_the_data(tmp_path, dtype, bands, nodata):
    pixels, content = image(dtype, bands, nodata=nodata)
    write(path := tmp_path / "a.tif", pixels, content)
    assert cog_validate(path, strict=True) == (True, [], [])
    assert_same(below := read(path), pixels)
    for level in range(4):
        found = read(path, overview_level=level)
        assert_same(found, mean_of_four(below), atol=1e-4 if "float" in dtype else 0.5)
        below = found
    assert below.shape == (bands, 5, 269)


@pytest.mark.parametrize("big", [False, True])
@pytest.mark.parametrize("nodata", [0, None])
def test_other_readers_take_it_as_tiff_and_as_bigtiff(tmp_path, monkeypatch, big, nodata):
    if big:
        monkeypatch.setattr(writer, "_MOST_CLASSIC_BYTES", 1000)
    pixels, content = image(shape=(530, 1100), nodata=nodata)
    write(path := tmp_path / "a.tif", pixels, content)
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff == big and len(file.pages) == (3 if nodata == 0 else 6)
        np.testing.assert_array_equal(file.pages[0].asarray(), pixels.filled(0)[0])
    with rasterio.open(path) as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    assert_same(read(path), pixels)


def test_gdals_own_validator_accepts_every_blocks_place_leader_and_trailer(tmp_path):
    write(path := tmp_path / "a.tif", *image(shape=(530, 1100), nodata=None))
    try:
        done = subprocess.run([*GDAL_VALIDATOR, "--full-check=yes", path], capture_output=True, text=True)
    except FileNotFoundError:
        done = None
    if done is None or "osgeo_utils" in done.stderr.partition("\n")[0]:
        pytest.skip("needs the system's python3-gdal")
    assert done.returncode == 0 and "is a valid" in done.stdout and "warning" not in done.stdout


def test_the_bytes_depend_on_neither_workers_nor_tiles(tmp_path):
    pixels, content = image("float32", shape=(600, 2100), nodata=np.nan)
    pixels[..., 1024:2048] = np.ma.masked
    write(tmp_path / "a.tif", pixels, content, threads=1)
    write(tmp_path / "b.tif", pixels, content, threads=3, side_px=512)
    write(tmp_path / "c.tif", pixels, content, skipped=[1])
    write_array(tmp_path / "d.tif", Grid(2100, 600, TRANSFORM, CRS), content, pixels.filled(np.nan))
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


def test_classes_and_complex_values_are_never_averaged(tmp_path):
    pixels, content = image(bands=2, shape=(40, 2100))
    mixed = replace(content, bands=(Band(1), Band(2, categorical=True)))
    write(tmp_path / "mixed.tif", pixels, mixed)
    assert_same(read(tmp_path / "mixed.tif", overview_level=2)[1], pixels[1, ::8, ::8])
    assert_same(read(tmp_path / "mixed.tif", overview_level=0)[:1], mean_of_four(pixels[:1]), atol=0.5)
    pixels, content = image("complex64", shape=(40, 2100))
    write(tmp_path / "complex.tif", pixels, content)
    assert_same(read(tmp_path / "complex.tif", overview_level=2), pixels[:, ::8, ::8])


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_a_mean_of_data_is_never_taken_for_nodata(tmp_path, dtype):
    content = RasterContent((Band(1),), np.dtype(dtype), 0)
    write_array(tmp_path / "a.tif", Grid(600, 2, TRANSFORM, CRS), content, np.tile([3, -3], (1, 2, 300)))
    overview = read(tmp_path / "a.tif", overview_level=0)
    assert not overview.mask.any() and abs(overview).max() <= 1


def test_the_georeferencing_and_every_bands_metadata_are_kept(tmp_path):
    bands = tuple(
        Band(index, f"<é {colour}>", colour, 0.5 * index, -index, "W/m²", {"wavelength": f"{index}"})
        for index, colour in enumerate(["red", "green", "blue", "undefined"], 1)
    )
    content = RasterContent(bands, np.dtype("uint8"), 255, tags={"NOTE": "a & b"})
    grid = Grid(3, 2, TRANSFORM * Affine.rotation(10), CRS)
    write_array(tmp_path / "a.tif", grid, content, np.ones((4, 2, 3)))
    with rasterio.open(tmp_path / "a.tif") as found:
        assert (found.crs.to_epsg(), found.transform, found.nodata) == (32614, grid.transform, 255)
        assert found.descriptions == tuple(band.name for band in bands) and found.tags()["NOTE"] == "a & b"
        assert [one.name for one in found.colorinterp] == [band.colour for band in bands]
        assert (found.scales[3], found.offsets[3], found.units[3]) == (2, -4, "W/m²")
        assert found.tags(4) == {"wavelength": "4"}


@pytest.mark.parametrize("nodata", [0, None])
@pytest.mark.parametrize(("left", "made"), [(0, 2), (1024, 3), (-1024, 3), (512, 5), (0.5, 5)])
def test_unchanged_tiles_are_copied_where_they_fit_and_give_the_same_bytes(tmp_path, nodata, left, made):
    """The earlier grid starts `left` px further right, and ends elsewhere. The third tile has changed."""
    world, content = image(shape=(70, 7000), nodata=nodata)
    write(tmp_path / "earlier.tif", world[..., 1024 + int(left) :][..., :4200], content, left=left)
    pixels = world[..., 1024 : 1024 + 4300].copy()
    pixels[..., 2048:2500] = 7
    write(tmp_path / "fresh.tif", pixels, content)
    assert (
        write(tmp_path / "a.tif", pixels, content, unchanged=(tmp_path / "earlier.tif", [0, 1, 3, 4])) == made
    )
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "fresh.tif").read_bytes()


@pytest.mark.parametrize("harm", ["missing", "empty", "cut", "flipped", "edited", "other nodata"])
def test_nothing_is_copied_from_a_file_that_is_not_as_expected(tmp_path, harm):
    (pixels, content), earlier = image(shape=(70, 1100)), tmp_path / "earlier.tif"
    write(earlier, pixels, replace(content, nodata=200) if harm == "other nodata" else content)
    stored = earlier.read_bytes()
    flipped = stored[:-999] + bytes([stored[-999] ^ 1]) + stored[-998:]
    earlier.write_bytes({"empty": b"", "cut": stored[:-500], "flipped": flipped}.get(harm, stored))
    if harm == "missing":
        earlier.unlink()
    if harm == "edited":
        with rasterio.open(earlier, "r+", IGNORE_COG_LAYOUT_BREAK=True) as dataset:
            dataset.write(np.ones((1, 5, 5), "uint16"), window=((0, 5), (0, 5)))
    assert write(tmp_path / "a.tif", pixels, content, unchanged=(earlier, [0, 1])) == 2
    assert_same(read(tmp_path / "a.tif"), pixels)
