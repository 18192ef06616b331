"""Zarr output, as xarray, rioxarray and GDAL read it."""

import shutil
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine

import tilereg
from tests.support.scenes import TRANSFORM
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.results.rasters import OutputRaster, RasterTile
from tilereg.io.results.zarr_store import TimeStep, write_chunks
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.output.writing import Tiles, write_zarr

GRID = Grid(1100, 40, TRANSFORM, rasterio.CRS.from_epsg(32614).to_wkt())
PIXELS = np.random.default_rng(0).integers(1, 999, (2, 40, 1100)).astype("int16")


def tiles(pixels, count=3):
    def cut(window):
        return RasterTile(window, pixels[:, *window.within(GRID.extent)], None)

    return Tiles(512, list(GRID.extent.split(512))[:count], lambda window: task(cut, window))


def opened(path, **options):
    return xr.open_zarr(path, decode_coords="all", **options).registered


@pytest.mark.parametrize(("dtype", "nodata"), [("int16", -9999), ("uint16", 0), ("float32", np.nan)])
def test_xarray_and_rioxarray_find_the_crs_the_names_and_the_nodata_value(tmp_path, dtype, nodata):
    content = RasterContent((Band(1, "VV"), Band(2, "VH é")), np.dtype(dtype), nodata, tags={"NOTE": "a"})
    write_zarr(OutputRaster(path := tmp_path / "a.zarr", GRID, content), [tiles(PIXELS, 2)], Runner(), "")
    expected = np.where(np.arange(1100) < 1024, PIXELS, nodata)
    for array in opened(path, mask_and_scale=False), rioxarray.open_rasterio(f'ZARR:"{path}":/registered'):
        assert (array.rio.crs.to_epsg(), array.rio.transform(), array.dtype) == (32614, TRANSFORM, dtype)
        np.testing.assert_equal(array.rio.nodata, nodata)
        np.testing.assert_array_equal(array, expected)
    decoded = opened(path)
    assert decoded.band.values.tolist() == ["VV", "VH é"] and decoded.attrs["NOTE"] == "a"
    assert decoded[..., 1024:].isnull().all() and decoded[..., :1024].notnull().all()


def test_a_rotated_grid_and_what_differs_between_bands_are_kept(tmp_path):
    bands = Band(1, "red", scale=0.5, unit="W", tags={"wavelength": "665"}), Band(2, offset=3)
    grid = Grid(1100, 40, TRANSFORM * Affine.rotation(10), GRID.crs)
    raster = OutputRaster(tmp_path / "a.zarr", grid, RasterContent(bands, PIXELS.dtype, 0))
    write_zarr(raster, [tiles(PIXELS)], Runner(), "")
    opened(raster.path).rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as found:
        assert found.transform.almost_equals(grid.transform) and found.descriptions == ("red", None)
        assert (found.scales, found.offsets, found.tags(1)) == ((0.5, 1), (0, 3), {"wavelength": "665"})


def test_a_cube_has_a_time_axis_in_utc(tmp_path):
    first = datetime(2024, 3, 1, 5, 6, 7, 250, UTC)
    steps = [
        TimeStep(first, "a"),
        TimeStep(datetime(2024, 3, 9, 2, tzinfo=timezone(timedelta(hours=3))), "b"),
    ]
    raster = OutputRaster(tmp_path / "a.zarr", GRID, RasterContent((Band(1), Band(2)), PIXELS.dtype, 0))
    write_zarr(raster, [tiles(PIXELS), tiles(PIXELS + 1)], Runner(), "", steps)
    cube = opened(raster.path)
    assert cube.dims == ("time", "band", "y", "x") and cube.scene.values.tolist() == ["a", "b"]
    np.testing.assert_array_equal(
        cube.time, np.array(["2024-03-01T05:06:07.000250", "2024-03-08T23"], "M8[us]")
    )
    np.testing.assert_array_equal(cube, [PIXELS, PIXELS + 1])
    assert cube.rio.crs.to_epsg() == 32614


def test_a_worker_that_cannot_see_the_store_writes_none_of_its_own(tmp_path):
    with pytest.raises(tilereg.InputError, match="a worker cannot see"):
        write_chunks(RasterTile(Window(0, 0, 1100, 40), PIXELS, None), tmp_path / "a.zarr", None)
    assert not list(tmp_path.iterdir())


def test_register_and_apply_write_the_cogs_pixels_and_replace_only_their_own(run, pair, saved, tmp_path):
    out, cog = (
        shutil.copytree(saved, tmp_path / "out"),
        rioxarray.open_rasterio(saved / "registered.tif", masked=True),
    )
    assert run("register", *pair, "-o", out, "--format", "zarr", "--overwrite").exit_code == 0
    assert not (out / "registered.tif").exists()
    assert "Writing" not in run("register", *pair, "-o", out, "--format", "zarr").stderr
    applying = "apply", out / "model.json", pair[1], "-o"
    for _ in range(2):
        assert run(*applying, tmp_path / "a.zarr", "--overwrite").exit_code == 0
    for path in out / "registered.zarr", tmp_path / "a.zarr":
        np.testing.assert_array_equal(opened(path).round(), cog)
        assert opened(path).rio.transform() == cog.rio.transform()

    assert "is a folder" in run(*applying, out, "--format", "zarr", "--overwrite").stderr
    own = run("register", pair[0], out / "registered.zarr", "-o", out, "--overwrite")
    assert own.exit_code == 2 and "its own input" in own.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "out"]


def test_a_mosaic_refuses_the_format(pair, tmp_path):
    with pytest.raises(tilereg.InputError, match="always a COG"):
        tilereg.mosaic(reference=pair[0], scenes=pair[1], output=tmp_path / "out", format="zarr")
