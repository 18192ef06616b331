"""Writes tiles to a Cloud Optimized GeoTIFF. One writer owns the file, so no lock is needed."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import RasterBlockError, RasterioError

from tilereg.arrays import Array
from tilereg.errors import TileregError
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent

BLOCK_PX = 512


@dataclass(frozen=True)
class RasterTile:
    window: Window
    pixels: Array
    """(bands, rows, columns), in the output's type."""
    valid: Array | None
    """(rows, columns), for an output that has a mask band in place of a nodata value."""


def write_cog(
    path: Path, grid: Grid, content: RasterContent, tiles: Iterable[RasterTile], categorical: bool
) -> None:
    with cog_writer(path, grid, content, categorical) as write:
        for tile in tiles:
            write(tile)


@contextmanager
def cog_writer(
    path: Path, grid: Grid, content: RasterContent, categorical: bool
) -> Iterator[Callable[[RasterTile], None]]:
    """Collect the tiles in a plain BigTIFF beside `path`, and convert that. The caller renames the result."""
    draft = path.with_name(f"{path.name}.draft")
    try:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=False):
            with translate_write_errors(path):
                out = rasterio.open(draft, "w", **_profile(grid, content))
            with out:
                _describe(out, content)
                yield partial(_write, out, path)
            with translate_write_errors(path):
                _convert(draft, path, continuous=not categorical and content.dtype.kind != "c")
                check_complete(path)
    finally:
        draft.unlink(missing_ok=True)


def _write(out: rasterio.io.DatasetWriter, path: Path, tile: RasterTile) -> None:
    area = (tile.window.top, tile.window.bottom), (tile.window.left, tile.window.right)
    with translate_write_errors(path):
        out.write(tile.pixels, window=area)
        if tile.valid is not None:
            out.write_mask(tile.valid, window=area)


def _convert(draft: Path, path: Path, continuous: bool) -> None:
    # Deflate's level 6 takes twice as long as level 1, to save 1%.
    rasterio.shutil.copy(
        draft,
        path,
        driver="COG",
        compress="DEFLATE",
        level=1,
        predictor="YES" if continuous else "NO",
        blocksize=BLOCK_PX,
        bigtiff="IF_SAFER",
        overview_resampling="AVERAGE" if continuous else "NEAREST",
        num_threads=os.environ.get("GDAL_NUM_THREADS", "ALL_CPUS"),
    )


def check_complete(path: Path) -> None:
    """GDAL does not report a disk that fills up while it closes a file. The last blocks are then lost."""
    with rasterio.open(path) as written:
        for (row, column), last in written.block_windows(1):  # noqa: B007
            written.block_size(written.count, row, column)
        written.read(window=last)
        written.read_masks(1, window=last)


@contextmanager
def translate_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (RasterioError, RasterBlockError, CPLE_BaseError) as error:
        free_mb = shutil.disk_usage(path.parent).free / 1e6
        raise TileregError(
            f"cannot write {path}: the disk, which has {free_mb:,.0f} MB free, or a quota may be full "
            f"({error.__cause__ or error})"
        ) from None


def _profile(grid: Grid, content: RasterContent) -> dict[str, object]:
    return {
        "driver": "GTiff",
        "width": grid.width,
        "height": grid.height,
        "count": len(content.bands),
        "dtype": content.dtype,
        "crs": grid.crs,
        "transform": grid.transform,
        "nodata": content.nodata,
        "tiled": True,
        "blockxsize": BLOCK_PX,
        "blockysize": BLOCK_PX,
        "interleave": "band",
        "bigtiff": "YES",
        "sparse_ok": True,
        # Left to itself, GDAL takes the fourth of four byte bands for alpha.
        "photometric": "RGB"
        if [band.colour for band in content.bands[:3]] == ["red", "green", "blue"]
        else "MINISBLACK",
    }


def _describe(out: rasterio.io.DatasetWriter, content: RasterContent) -> None:
    bands = content.bands
    out.update_tags(**{key: value for key, value in content.tags.items() if key not in ("bidx", "ns")})
    out.scales, out.offsets = [band.scale for band in bands], [band.offset for band in bands]
    for index, band in enumerate(bands, 1):
        out.set_band_description(index, band.name or "")
        out.set_band_unit(index, band.unit or "")
        out.update_tags(
            index, **{key: value for key, value in band.tags.items() if key not in ("bidx", "ns")}
        )
    if content.palette:
        out.write_colormap(1, content.palette)
    elif any(band.colour not in ("undefined", "gray") for band in bands):
        out.colorinterp = [ColorInterp[band.colour] for band in bands]
