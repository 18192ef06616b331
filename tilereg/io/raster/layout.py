"""How a raster file is laid out, and so how it is best read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import rasterio

from tilereg.geometry.window import Window
from tilereg.urls import is_remote

CELL_PX = 256
_LEAST_UNIT_PX = 1024
_READ_FROM_THE_START = ("PNG", "JPEG", "GIF", "WEBP")


@dataclass(frozen=True)
class Units:
    """The parts in which a raster is best decoded: its own blocks, gathered and rounded up to whole cells."""

    extent: Window
    width: int
    height: int

    @classmethod
    def of(cls, dataset: rasterio.DatasetReader) -> Self | None:
        """None for a raster that costs nothing to read again."""
        packed = dataset.name.startswith(("/vsizip", "/vsigzip")) or is_remote(dataset.name)
        if dataset.driver in ("GTiff", "ENVI", "EHdr") and not dataset.compression and not packed:
            return None
        down, across = dataset.shape if dataset.driver in _READ_FROM_THE_START else dataset.block_shapes[0]
        least_rows = CELL_PX if across > 2 * _LEAST_UNIT_PX else _LEAST_UNIT_PX
        sides = max(across, _LEAST_UNIT_PX), max(down, least_rows)
        return cls(Window(0, 0, dataset.width, dataset.height), *(side + -side % CELL_PX for side in sides))

    @property
    def cells_at_once(self) -> int:
        """How many rows of cells to read in one call, so that a wide unit takes little memory."""
        return 1 if self.width > 2 * _LEAST_UNIT_PX else _LEAST_UNIT_PX // CELL_PX

    def under(self, window: Window) -> Iterator[Window]:
        sides = self.width, self.height
        return (window.reduced(*sides).enlarged(*sides) & self.extent).split(*sides)


def allows_direct_reads(dataset: rasterio.DatasetReader) -> bool:
    """Whether GDAL may read parts of a TIFF's strips, not whole rows. It then overlooks a truncated file."""
    rows, columns = dataset.block_shapes[0]
    if (
        dataset.driver != "GTiff"
        or dataset.compression
        or columns < dataset.width
        or dataset.name.startswith("/vsi")
    ):
        return False
    last = math.ceil(dataset.height / rows) - 1
    start, offset, size = (
        int(dataset.get_tag_item(f"BLOCK_{item}", "TIFF", bidx=band) or 0)
        for item, band in (
            ("OFFSET_0_0", 1),
            (f"OFFSET_0_{last}", dataset.count),
            (f"SIZE_0_{last}", dataset.count),
        )
    )
    value_bytes = 4 if dataset.dtypes[0] == "complex_int16" else np.dtype(dataset.dtypes[0]).itemsize
    end = start + dataset.width * dataset.height * dataset.count * value_bytes
    return offset + size == end and Path(dataset.name).is_file() and end <= Path(dataset.name).stat().st_size
