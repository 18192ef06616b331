"""Collects compressed blocks in any order, and writes them in a COG's. No pixel is decoded here."""

import struct
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import deflate
import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.cog import tiff
from tilereg.io.results.cog.blocks import BLOCK_PX, Block, Encoding
from tilereg.io.results.cog.earlier import footer
from tilereg.io.results.cog.metadata import MASK, OVERVIEW, image_tags, level_tags
from tilereg.io.results.folder import translate_write_errors
from tilereg.io.results.rasters import OutputRaster, RasterTile

# GDAL's COG driver states the layout so, and its readers then need fewer requests.
_LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_MASK_LAYOUT = "MASK_INTERLEAVED_WITH_IMAGERY=YES\n"
_LEADER = struct.Struct("<I")
_TRAILER_BYTES = 4
_FRAME_BYTES = _LEADER.size + _TRAILER_BYTES
_MOST_CLASSIC_BYTES = 2**32 - 1


def write_array(
    path: Path, grid: Grid, content: RasterContent, pixels: Array, categorical: bool = False
) -> None:
    """Write a small (bands, rows, columns) array, whose gaps hold the nodata value, as a COG."""
    with CogWriter(OutputRaster(path, grid, content, categorical)) as writer:
        tile, encoding = RasterTile(grid.extent, pixels.astype(content.dtype), None), writer.encoding
        writer.add(encoding.compress(tile, range(len(encoding.levels))))
        writer.finish()


class CogWriter:
    """Blocks wait in a file with no name beside the output, so memory stays flat and a kill leaves nothing.

    The file's bytes do not depend on the order in which they come. A block that never comes is blank.
    """

    def __init__(self, raster: OutputRaster) -> None:
        self.encoding, self._raster = Encoding.of(raster), raster
        # For each level and block: where it waits, the size of its pixels, and that of its mask.
        self._waiting = [
            np.zeros((*one.reduced(BLOCK_PX).shape, 3), np.int64) for one in self.encoding.levels
        ]

    def __enter__(self) -> Self:
        with translate_write_errors(self._raster.path):
            self._spool = tempfile.TemporaryFile(dir=self._raster.path.parent)
        return self

    def __exit__(self, *error: object) -> None:
        self._spool.raw.close()  # What is still buffered is not wanted, and may not fit on the disk.

    def add(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._waiting[block.level][block.row, block.column] = self._append(block)

    def cells_within(self, level: int, window: Window) -> list[Window]:
        """The places, counted in blocks, of those blocks in a window of that level which have come."""
        cells = (window & self.encoding.levels[level]).reduced(BLOCK_PX).split(1)
        return [cell for cell in cells if self._waiting[level][cell.top, cell.left].any()]

    def block(self, level: int, cell: Window) -> Block:
        start, pixel_bytes, mask_bytes = self._waiting[level][cell.top, cell.left].tolist()
        with translate_write_errors(self._raster.path):
            pixels = self._read(start + _LEADER.size, pixel_bytes)
            mask = self._read(start + _FRAME_BYTES + pixel_bytes + _LEADER.size, mask_bytes)
        return Block(level, cell.top, cell.left, pixels, mask)

    def finish(self) -> None:
        """Write the file."""
        path, checksum = self._raster.path, 0
        with translate_write_errors(path), path.open("wb") as file:
            for part in self._parts():
                file.write(part)
                checksum = deflate.crc32(part, checksum)
            file.write(footer(checksum, self.encoding))

    def _append(self, block: Block) -> tuple[int, int, int]:
        with translate_write_errors(self._raster.path):
            start = self._spool.seek(0, 2)
            for stream in filter(None, (block.pixels, block.mask)):
                self._spool.writelines([_LEADER.pack(len(stream)), stream, stream[-_TRAILER_BYTES:]])
        return start, len(block.pixels), len(block.mask)

    def _read(self, start: int, size: int) -> bytes:
        self._spool.seek(start)
        return self._spool.read(size)

    def _parts(self) -> Iterator[bytes]:
        """The header, and then the blocks of each level, from the smallest to the largest."""
        table = np.concatenate([level.reshape(-1, 3) for level in reversed(self._waiting)])
        if (absent := table[:, 1] == 0).any():
            table[absent] = self._append(self.encoding.blank_block())
        sizes = table[:, 1:] if self.encoding.masked else table[:, 1:2]
        yield self._header(sizes)
        for start, size in zip(
            table[:, 0].tolist(), (sizes + _FRAME_BYTES).sum(axis=1).tolist(), strict=True
        ):
            yield self._read(start, size)

    def _header(self, sizes: Array) -> bytes:
        """`sizes` has a row for each block in the file's order: the bytes of its pixels, and of any mask."""
        image = image_tags(self._raster, self.encoding.predictor)
        layout = _LAYOUT + _MASK_LAYOUT * self.encoding.masked
        preamble = f"GDAL_STRUCTURAL_METADATA_SIZE={len(layout):06d} bytes\n{layout}".encode()
        ends = np.cumsum(sizes + _FRAME_BYTES).reshape(sizes.shape)

        def header(variant: tiff.Variant, data_start: int) -> bytes:
            offsets = data_start + ends - _TRAILER_BYTES - sizes
            return tiff.header(self._directories(image, offsets, sizes, variant), variant, preamble)

        # A header's length does not depend on the offsets in it.
        fits = len(header(tiff.CLASSIC, 0)) + ends.max() <= _MOST_CLASSIC_BYTES
        variant = tiff.CLASSIC if fits else tiff.BIG
        return header(variant, len(header(variant, 0)))

    def _directories(
        self, image: tiff.Directory, offsets: Array, sizes: Array, variant: tiff.Variant
    ) -> list[tiff.Directory]:
        """In GDAL's order: the image, its mask, the overviews, and their masks."""
        images, masks, end = list[tiff.Directory](), list[tiff.Directory](), len(sizes)
        for level, extent in enumerate(self.encoding.levels):
            blocks = slice(end - self._waiting[level][..., 0].size, end)
            end = blocks.start
            for part, (listed, kind) in enumerate([(images, 0), (masks, MASK)][: sizes.shape[1]]):
                tags = level_tags(image, extent, kind | (OVERVIEW if level else 0))
                tags[tiff.Tag.TILE_OFFSETS] = tiff.Field.of(variant.offset_kind, offsets[blocks, part])
                tags[tiff.Tag.TILE_BYTE_COUNTS] = tiff.Field.of(tiff.LONG, sizes[blocks, part])
                listed.append(tags)
        return [images[0], *masks[:1], *images[1:], *masks[1:]]
