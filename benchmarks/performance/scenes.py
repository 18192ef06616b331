"""Scenes of any size, made by mirroring the real San Antonio pair outwards."""

from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from benchmarks.measure import SAN_ANTONIO

TILED = {"driver": "GTiff", "tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
SENTINEL_2 = 10_980, 10_980
SENTINEL_1 = 25_750, 16_700
_ROWS_AT_ONCE = 1024


def mirrored(
    path: Path,
    source: str,
    width: int,
    height: int,
    band: int = 1,
    shift_px: int = 0,
    origin: tuple[int, int] = (0, 0),
) -> Path:
    """`origin` is the first pixel's place in the mirrored plane, and `shift_px` the georeferencing's error."""
    with rasterio.open(SAN_ANTONIO / f"{source}.tif") as real:
        pixels = real.read(band).astype("uint16") * 8 + 1
        place = {
            "crs": real.crs,
            "transform": real.transform * Affine.translation(origin[0] + shift_px, origin[1] - shift_px),
        }
    rows, columns = (
        np.pad(np.arange(have), (0, start + want), "symmetric")[start : start + want]
        for have, start, want in zip(pixels.shape, origin[::-1], (height, width), strict=True)
    )
    with rasterio.open(
        path,
        "w",
        num_threads="all_cpus",
        width=width,
        height=height,
        count=1,
        dtype="uint16",
        **place,
        **TILED,
    ) as out:
        for top in range(0, height, _ROWS_AT_ONCE):
            strip = pixels[rows[top : top + _ROWS_AT_ONCE]][:, columns]
            out.write(strip, 1, window=((top, top + len(strip)), (0, width)))
    return path


def optical_and_sar(folder: Path, width: int, height: int) -> list[Path]:
    return [mirrored(folder / f"{name}-{width}.tif", name, width, height) for name in ("optical", "sar")]
