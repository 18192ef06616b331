"""How a raster file is laid out, and so how it is best read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import rasterio

from tilereg.errors import InputError
from tilereg.geometry.window import Window
from tilereg.urls import is_remote

CELL_PX = 256  # The side of the squares in which decoded pixels are cached.
_MIN_UNIT_PX = 1024
_SEQUENTIAL_DRIVERS = ("PNG", "JPEG", "GIF", "WEBP")


@dataclass(frozen=True)
class DecodeUnits:
    """The parts in which a raster is best decoded: its own blocks, gathered and rounded up to whole cells."""

    extent: Window
    width: int
    height: int

    @classmethod
    def of(cls, dataset: rasterio.DatasetReader) -> Self | None:
        """None for a raster that costs nothing to read again."""
        slow_to_reach = dataset.name.startswith(("/vsizip", "/vsigzip")) or is_remote(dataset.name)
        if dataset.driver in ("GTiff", "ENVI", "EHdr") and not dataset.compression and not slow_to_reach:
            return None
        down, across = dataset.shape if dataset.driver in _SEQUENTIAL_DRIVERS else dataset.block_shapes[0]
        min_rows = CELL_PX if across > 2 * _MIN_UNIT_PX else _MIN_UNIT_PX
        sides = max(across, _MIN_UNIT_PX), max(down, min_rows)
        return cls(Window(0, 0, dataset.width, dataset.height), *(side + -side % CELL_PX for side in sides))

    @property
    def cells_at_once(self) -> int:
        """How many rows of cells to read in one call, so that a wide unit takes little memory."""
        return 1 if self.width > 2 * _MIN_UNIT_PX else _MIN_UNIT_PX // CELL_PX

    def touching(self, window: Window) -> Iterator[Window]:
        """The units that a window touches."""
        sides = self.width, self.height
        return (window.reduced(*sides).enlarged(*sides) & self.extent).split(*sides)


def check_whole(dataset: rasterio.DatasetReader, name: str) -> None:
    """Refuse a truncated ENVI or classic NetCDF file, whose missing end GDAL would read as zeros."""
    if dataset.driver not in ("ENVI", "netCDF") or not dataset.files or dataset.files[0].startswith("/vsi"):
        return
    path = Path(dataset.files[0])
    if not (_is_whole_envi(dataset, path) if dataset.driver == "ENVI" else _is_whole_netcdf(path)):
        raise InputError(f"{name} cannot be read: it is shorter than its header says, so it is incomplete")


def _is_whole_envi(dataset: rasterio.DatasetReader, path: Path) -> bool:
    header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    pixel_bytes = math.prod(dataset.shape) * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    offset = header.get("header_offset", "")
    compressed = header.get("file_compression", "0") != "0"
    return compressed or path.stat().st_size >= pixel_bytes + (int(offset) if offset.isdecimal() else 0)


def _is_whole_netcdf(path: Path) -> bool:
    """scipy maps each variable without reading it. The later formats notice truncation themselves."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return True
    try:
        netcdf_file(path, mmap=True).close()
    except (ValueError, TypeError, IndexError):
        return False
    return True


def allows_direct_reads(dataset: rasterio.DatasetReader) -> bool:
    """Whether GDAL may read parts of a TIFF's strips, not whole rows. It then overlooks a truncated file."""
    rows, columns = dataset.block_shapes[0]
    plain_strips = dataset.driver == "GTiff" and not dataset.compression and columns >= dataset.width
    if not plain_strips or dataset.name.startswith("/vsi"):
        return False

    def strip_bytes(item: str, strip: int, band: int) -> int:
        return int(dataset.get_tag_item(f"BLOCK_{item}_0_{strip}", "TIFF", bidx=band) or 0)

    last = math.ceil(dataset.height / rows) - 1
    end = strip_bytes("OFFSET", last, dataset.count) + strip_bytes("SIZE", last, dataset.count)
    value_bytes = 4 if dataset.dtypes[0] == "complex_int16" else np.dtype(dataset.dtypes[0]).itemsize
    contiguous = end - strip_bytes("OFFSET", 0, 1) == math.prod(dataset.shape) * dataset.count * value_bytes
    return contiguous and Path(dataset.name).is_file() and end <= Path(dataset.name).stat().st_size
