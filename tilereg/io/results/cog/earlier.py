"""Takes compressed blocks from a COG that an earlier run wrote, where nothing has changed since.

Such a file ends in a checksum, which no TIFF reader looks at. A file that was edited or damaged fails it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import deflate
import numpy as np
import rasterio

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.results.cog.blocks import BLOCK_PX, Block, Encoding
from tilereg.io.results.cog.metadata import MASK
from tilereg.io.results.cog.tiff import Tag, read_directories

_FOOTER = "\ntilereg 1 {:08x}\n"
_READ_BYTES = 1024**2
# Two grids whose corners are this close to whole pixels apart lie on one lattice.
_TOLERANCE_PX = 1e-6


def footer(checksum: int, encoding: Encoding) -> bytes:
    """The file's last bytes, from the CRC-32 of all before. They also tell how its blocks were encoded."""
    nodata = None if encoding.nodata is None else float(encoding.nodata)
    described = repr((encoding.dtype.name, nodata, encoding.masked, encoding.averaged))
    return _FOOTER.format(deflate.crc32(described.encode(), checksum)).encode()


@dataclass(frozen=True)
class EarlierCog:
    path: Path
    encoding: Encoding
    origin: tuple[int, int]
    """Of the new raster, in this one's pixels."""
    pixels: list[Array]
    masks: list[Array]
    """For each level, the (blocks, 2) offsets and sizes. `masks` may be empty."""

    @classmethod
    def open(cls, path: Path, grid: Grid, encoding: Encoding) -> "EarlierCog | None":
        """None unless the file is as it was written, with this encoding and on the lattice of `grid`."""
        try:
            if not _is_intact(path, encoding):
                return None
        except OSError:
            return None
        with rasterio.open(path, GEOREF_SOURCES="INTERNAL") as dataset:
            extent = Window(0, 0, dataset.width, dataset.height)
            to_earlier = ~dataset.transform * grid.transform
        corners = grid.extent.lattice(2)
        moved = np.transpose(to_earlier * corners.T) - corners
        across, down = moved[0].round().astype(int).tolist()
        if np.abs(moved - (across, down)).max() > _TOLERANCE_PX:
            return None
        pixels, masks = list[Array](), list[Array]()
        with path.open("rb") as file:
            for tags in read_directories(file):
                is_mask = Tag.SUBFILE_TYPE in tags and tags[Tag.SUBFILE_TYPE].integers()[0] & MASK
                places = np.c_[tags[Tag.TILE_OFFSETS].integers(), tags[Tag.TILE_BYTE_COUNTS].integers()]
                (masks if is_mask else pixels).append(places)
        return cls(path, replace(encoding, extent=extent), (across, down), pixels, masks)

    def holds(self, window: Window, side_px: int, levels: range) -> bool:
        """Whether a tile of the new raster is a whole tile here too, at each of `levels`."""
        own = window.moved(*self.origin)
        whole = own.reduced(side_px).enlarged(side_px) & self.encoding.extent
        aligned = not (own.left % side_px or own.top % side_px)
        return aligned and own == whole and levels.stop <= len(self.pixels)

    def blocks(self, window: Window, levels: range) -> Iterator[Block]:
        """The blocks of a tile that this file `holds`, at their places in the new raster."""
        with self.path.open("rb") as file:

            def read(offset: int, size: int) -> bytes:
                file.seek(offset)
                return file.read(size)

            for level in levels:
                block_px = BLOCK_PX << level
                columns = self.encoding.extent.reduced(block_px).width
                across, down = (offset // block_px for offset in self.origin)
                for cell in window.reduced(block_px).split(1):
                    index = (cell.top + down) * columns + cell.left + across
                    mask = read(*self.masks[level][index]) if self.masks else b""
                    yield Block(level, cell.top, cell.left, read(*self.pixels[level][index]), mask)


def _is_intact(path: Path, encoding: Encoding) -> bool:
    left, checksum = path.stat().st_size - len(footer(0, encoding)), 0
    with path.open("rb") as file:
        while left > 0 and (part := file.read(min(left, _READ_BYTES))):
            left, checksum = left - len(part), deflate.crc32(part, checksum)
        return file.read() == footer(checksum, encoding)
