"""Writes tiles to a Cloud Optimized GeoTIFF. One writer owns the file, so no lock is needed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.bands import Content

BLOCK_PX = 512


@dataclass(frozen=True)
class RasterTile:
    window: Window
    pixels: Array
    """(bands, rows, columns), in the output's type."""
    valid: Array | None
    """(rows, columns), for an output that has a mask band in place of a nodata value."""


def write_cog(
    path: Path, grid: Grid, content: Content, tiles: Iterable[RasterTile], categorical: bool
) -> None:
    with cog_writer(path, grid, content, categorical) as write:
        for tile in tiles:
            write(tile)


@contextmanager
def cog_writer(
    path: Path, grid: Grid, content: Content, categorical: bool
) -> Iterator[Callable[[RasterTile], None]]:
    """Collect the tiles in a plain BigTIFF beside `path`, and convert that. The caller renames the result."""
    draft = path.with_name(f"{path.name}.draft")
    try:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=False):
            with rasterio.open(draft, "w", **_profile(grid, content)) as out:
                _describe(out, content)
                yield partial(_write, out)
            # Deflate's level 6 takes twice as long as level 1, to save 1%.
            rasterio.shutil.copy(
                draft,
                path,
                driver="COG",
                compress="DEFLATE",
                level=1,
                predictor="NO" if categorical or content.dtype.kind == "c" else "YES",
                blocksize=BLOCK_PX,
                bigtiff="IF_SAFER",
                overview_resampling="NEAREST" if categorical or content.dtype.kind == "c" else "AVERAGE",
                num_threads="ALL_CPUS",
            )
    finally:
        draft.unlink(missing_ok=True)


def _write(out: rasterio.io.DatasetWriter, tile: RasterTile) -> None:
    area = (tile.window.top, tile.window.bottom), (tile.window.left, tile.window.right)
    out.write(tile.pixels, window=area)
    if tile.valid is not None:
        out.write_mask(tile.valid, window=area)


def _profile(grid: Grid, content: Content) -> dict[str, object]:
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


def _describe(out: rasterio.io.DatasetWriter, content: Content) -> None:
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
