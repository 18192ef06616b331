"""Compresses a TIFF's blocks. Each is a deflate stream of its own, so any worker can make it."""

from collections.abc import Sequence
from dataclasses import dataclass

import deflate
import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.io.results.cog.overviews import halved
from tilereg.io.results.rasters import OutputRaster, RasterTile

BLOCK_PX = 512
# Level 6 takes twice as long as level 1, to save 1%.
_DEFLATE_LEVEL = 1
# The values of TIFF's Predictor tag.
_NO_PREDICTOR, _HORIZONTAL, _FLOATING_POINT = 1, 2, 3


@dataclass(frozen=True)
class Block:
    """BLOCK_PX × BLOCK_PX pixels of every band, as the file stores them."""

    level: int
    """0 at full resolution. Each further level has half the width and height, rounded up."""
    row: int
    column: int
    pixels: bytes
    mask: bytes
    """Empty in a raster with no mask band."""


@dataclass(frozen=True)
class Encoding:
    """All that decides the bytes of a raster's blocks, apart from their pixels."""

    extent: Window
    dtype: np.dtype
    nodata: float | None
    masked: bool
    averaged: tuple[bool, ...]
    """For each band, whether its overviews are means."""

    @classmethod
    def of(cls, raster: OutputRaster) -> "Encoding":
        content = raster.content
        continuous = not raster.categorical and content.dtype.kind != "c"
        averaged = tuple(continuous and not band.categorical for band in content.bands)
        return cls(raster.grid.extent, content.dtype, content.nodata, content.masked, averaged)

    @property
    def levels(self) -> list[Window]:
        """The extent of each level, down to one that fits in a block."""
        extents = [self.extent]
        while max(extents[-1].shape) > BLOCK_PX:
            extents.append(extents[-1].reduced(2))
        return extents

    @property
    def predictor(self) -> int:
        if not any(self.averaged):
            return _NO_PREDICTOR
        return _FLOATING_POINT if self.dtype.kind == "f" else _HORIZONTAL

    def levels_filled(self, first: int, side_px: int) -> range:
        """The levels at which a tile of level `first` is still made of whole blocks."""
        return range(first, min(first + (side_px // BLOCK_PX).bit_length(), len(self.levels)))

    def compress(self, tile: RasterTile, levels: range) -> list[Block]:
        """The blocks of a tile at the first of `levels`, and of its overviews at the others."""
        blocks = []
        for level in levels:
            tile = tile if level == levels.start else halved(tile, self.nodata, self.averaged)
            blocks += [self._block(tile, level, window) for window in tile.window.split(BLOCK_PX)]
        return blocks

    def overview_tile(self, window: Window, below: Sequence[Block]) -> RasterTile:
        """A tile of an overview, from those blocks of the level below it that hold data."""
        tile = self._blank(window)
        for block in below:
            part = halved(self._decompress(block), self.nodata, self.averaged)
            _paste(part, part.window, tile)
        return tile

    def blank_block(self) -> Block:
        window = Window(0, 0, BLOCK_PX, BLOCK_PX)
        return self._block(self._blank(window), 0, window)

    def _blank(self, window: Window) -> RasterTile:
        pixels = np.full((len(self.averaged), *window.shape), self.nodata or 0, self.dtype)
        return RasterTile(window, pixels, np.zeros(window.shape, bool) if self.masked else None)

    def _block(self, tile: RasterTile, level: int, window: Window) -> Block:
        cell = window.reduced(BLOCK_PX)
        whole = self._blank(cell.enlarged(BLOCK_PX))
        _paste(tile, window, whole)
        pixels = _deflated(_differenced(np.moveaxis(whole.pixels, 0, -1), self.predictor))
        mask = b"" if whole.valid is None else _deflated(np.packbits(whole.valid))
        return Block(level, cell.top, cell.left, pixels, mask)

    def _decompress(self, block: Block) -> RasterTile:
        whole = Window(0, 0, 1, 1).moved(block.column, block.row).enlarged(BLOCK_PX)
        window, bands = whole & self.levels[block.level], len(self.averaged)
        stored = _inflated(block.pixels, BLOCK_PX**2 * bands * self.dtype.itemsize)
        pixels = _accumulated(stored, bands, self.dtype, self.predictor)[window.within(whole)]
        valid = None
        if self.masked:
            bits = np.unpackbits(_inflated(block.mask, BLOCK_PX**2 // 8))
            valid = bits.view(bool).reshape(whole.shape)[window.within(whole)]
        return RasterTile(window, np.moveaxis(pixels, -1, 0), valid)


def _paste(source: RasterTile, window: Window, target: RasterTile) -> None:
    here, there = window.within(source.window), window.within(target.window)
    target.pixels[:, *there] = source.pixels[:, *here]
    if source.valid is not None and target.valid is not None:
        target.valid[there] = source.valid[here]


def _differenced(pixels: Array, predictor: int) -> Array:
    """Apply a predictor to (rows, columns, bands), as TIFF 6.0's section 14 and its Technical Note 3 define it."""
    rows, _, bands = pixels.shape
    values = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<")).reshape(rows, -1)
    if predictor == _NO_PREDICTOR:
        return values
    if predictor == _FLOATING_POINT:  # A row lists the highest byte of every value first, then the next.
        by_value = values.view(np.uint8).reshape(rows, -1, pixels.itemsize)
        values = np.concatenate([by_value[..., byte] for byte in reversed(range(pixels.itemsize))], axis=1)
    differences = np.empty_like(values)
    differences[:, :bands] = values[:, :bands]
    np.subtract(values[:, bands:], values[:, :-bands], out=differences[:, bands:])
    return differences


def _accumulated(stored: Array, bands: int, dtype: np.dtype, predictor: int) -> Array:
    """The inverse of `_differenced`, from a block's bytes."""
    if predictor == _FLOATING_POINT:
        by_byte = stored.reshape(BLOCK_PX, -1, bands).cumsum(axis=1, dtype=np.uint8)
        stored = np.stack(np.split(by_byte, dtype.itemsize, axis=1)[::-1], axis=-1).ravel()
    values = stored.view(dtype.newbyteorder("<")).reshape(BLOCK_PX, BLOCK_PX, bands)
    return values.cumsum(axis=1, dtype=dtype) if predictor == _HORIZONTAL else values


def _deflated(values: Array) -> bytes:
    return bytes(deflate.zlib_compress(values.view(np.uint8).ravel().data, _DEFLATE_LEVEL))


def _inflated(stream: bytes, size_bytes: int) -> Array:
    return np.frombuffer(deflate.zlib_decompress(stream, size_bytes), np.uint8)
