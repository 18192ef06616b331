"""Heights from one raster or several, as one surface that is read a block at a time.

Blocks are fixed to each file's grid, so a point's height never depends on which other points are
asked for, and memory does not grow with the area that they span.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Points
from tilereg.geometry.lattice import densify, look_up, points_of
from tilereg.geometry.window import Window
from tilereg.io.terrain.height_tile import HeightTile, OpenFiles
from tilereg.io.terrain.voids import REACH_CELLS, fill_everywhere, fill_voids

_BLOCK_CELLS = 256
# 34 MB in all.
_CACHED_BLOCKS = 128
_OVERVIEW_CELLS = 256
_MOST_JOINED_CELLS = 2048**2
_POINTS_AT_ONCE = 2**17


class HeightGrid:
    """Threads may share one. Where tiles overlap, the first that has a value wins."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.tiles = tuple(HeightTile.describe(path) for path in paths)
        self._cache: OrderedDict[tuple[object, ...], Array] = OrderedDict()
        self._lock = threading.Lock()

    def sample(self, lon_lat: Points, *, fill: bool = True) -> Array:
        """Interpolate bilinearly, in metres. NaN outside every tile, and in voids unless they are filled."""
        # Files are open only during the call, so no GDAL dataset ever passes between threads.
        with OpenFiles() as files:
            return self._sample(files, lon_lat, self._filled_block if fill else self._plain_block)[0]

    def sample_between(self, nodes: Array, step: int, shape: tuple[int, int]) -> Array:
        """Do what `sample` does for a whole tile of pixels, given the position of every `step`th."""
        heights_m, doubtful = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        projected: dict[str, tuple[Array, Array]] = {}
        with OpenFiles() as files:
            for tile in self.tiles:
                if tile.crs_wkt not in projected:
                    projected[tile.crs_wkt] = tile.project(points_of(nodes))
                cells = np.reshape(tile.to_cells(*projected[tile.crs_wkt]), nodes.shape)
                window = Window.around(points_of(cells)).padded(1) & Window(0, 0, tile.width, tile.height)
                if window.empty:
                    continue
                # A DEM far finer than the pixels, or one that wraps around the globe within the tile.
                if window.width * window.height > _MOST_JOINED_CELLS or _wraps(cells, tile):
                    doubtful[:] = True
                    break
                local = (cells - np.reshape(window.origin, (2, 1, 1)) + 0.5).astype(np.float32)
                indices = densify(local, step, *shape)
                found = look_up(self._joined(files, tile, window)[None], indices)[0]
                wanted = np.isnan(heights_m) & ~doubtful
                for axis, size in zip(indices, (window.width, window.height), strict=True):
                    wanted &= (axis >= 0.5) & (axis <= size + 0.5)
                np.copyto(heights_m, found, where=wanted)
                doubtful |= wanted & np.isnan(found)
        if doubtful.any():
            lon_lat = densify(nodes, step, *shape)[:, doubtful].T
            parts = np.array_split(lon_lat, len(lon_lat) // _POINTS_AT_ONCE + 1)
            heights_m[doubtful] = np.concatenate([self.sample(part) for part in parts])
        return heights_m

    def _joined(self, files: OpenFiles, tile: HeightTile, window: Window) -> Array:
        """Return a window of the tile with one cell around it, from the filled blocks."""
        framed = window.padded(1)
        joined = np.empty(framed.shape, np.float32)
        for part in window.split(_BLOCK_CELLS):
            block = part.reduced(_BLOCK_CELLS).enlarged(_BLOCK_CELLS)
            values = self._cached(self._filled_block, files, tile, *block.origin)
            joined[part.padded(1).within(framed)] = values[part.padded(1).within(block.padded(1))]
        return joined

    def _sample(self, files: OpenFiles, lon_lat: Points, load: Callable[..., Array]) -> tuple[Array, Array]:
        """Return the heights, and which points lie within a tile."""
        heights_m, covered = np.full(len(lon_lat), np.nan), np.zeros(len(lon_lat), bool)
        projected: dict[str, tuple[Array, Array]] = {}
        for tile in self.tiles:
            if tile.crs_wkt not in projected:
                projected[tile.crs_wkt] = tile.project(lon_lat)
            columns, rows = tile.to_cells(*projected[tile.crs_wkt])
            inside = tile.contains(columns, rows)
            covered |= inside
            wanted = np.flatnonzero(inside & np.isnan(heights_m))
            if not wanted.size:
                continue
            columns, rows = columns[wanted].clip(0, tile.width), rows[wanted].clip(0, tile.height)
            lefts = np.minimum(columns.astype(int), tile.width - 1) // _BLOCK_CELLS * _BLOCK_CELLS
            tops = np.minimum(rows.astype(int), tile.height - 1) // _BLOCK_CELLS * _BLOCK_CELLS
            keys = tops * tile.width + lefts
            order = np.argsort(keys, kind="stable")
            for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
                left, top = int(lefts[group[0]]), int(tops[group[0]])
                block = self._cached(load, files, tile, left, top)
                heights_m[wanted[group]] = _bilinear(
                    block, columns[group] - left + 0.5, rows[group] - top + 0.5
                )
        return heights_m, covered

    def _cached(self, load: Callable[..., Array], files: OpenFiles, tile: HeightTile, *corner: int) -> Array:
        key = load.__name__, tile.path, *corner
        with self._lock:
            if key in self._cache:
                self._cache.move_to_end(key)
                return self._cache[key]
        block = load(files, tile, *corner)
        with self._lock:
            self._cache[key] = block
            if len(self._cache) > _CACHED_BLOCKS:
                self._cache.popitem(last=False)
        return block

    def _plain_block(self, files: OpenFiles, tile: HeightTile, left: int, top: int, halo: int = 1) -> Array:
        right, bottom = min(left + _BLOCK_CELLS, tile.width), min(top + _BLOCK_CELLS, tile.height)
        return tile.read(files, (top - halo, bottom + halo), (left - halo, right + halo))

    def _filled_block(self, files: OpenFiles, tile: HeightTile, left: int, top: int) -> Array:
        block, voids = self._joined_block(files, tile, left, top, 1)
        if not voids.any():
            return block
        halo = REACH_CELLS + 1
        wide, _ = self._joined_block(files, tile, left, top, halo)
        rows, columns = np.nonzero(voids)
        background = partial(self._background, files, tile, left - halo, top - halo)
        block[voids] = fill_voids(wide, rows + REACH_CELLS, columns + REACH_CELLS, background)
        return block

    def _joined_block(
        self, files: OpenFiles, tile: HeightTile, left: int, top: int, halo: int
    ) -> tuple[Array, Array]:
        """Return a block completed from the other tiles, and its voids: the gaps that lie within a tile.

        This closes the seams between tiles, and that of a global grid with itself.
        """
        block = self._plain_block(files, tile, left, top, halo)
        gaps = np.isnan(block)
        if gaps.any():
            rows, columns = np.nonzero(gaps)
            lon_lat = tile.to_lon_lat(columns + left - halo + 0.5, rows + top - halo + 0.5)
            block[gaps], covered = self._sample(files, lon_lat, self._plain_block)
            gaps[rows, columns] = covered & np.isnan(block[rows, columns])
        return block, gaps

    def _background(
        self, files: OpenFiles, tile: HeightTile, left: int, top: int, rows: Array, columns: Array
    ) -> Array:
        overview = self._cached(self._overview, files, tile)
        at = (rows + top + 0.5) / tile.height, (columns + left + 0.5) / tile.width
        positions = [share * size - 0.5 for share, size in zip(at, overview.shape, strict=True)]
        return ndimage.map_coordinates(overview, positions, order=1, mode="nearest")

    def _overview(self, files: OpenFiles, tile: HeightTile) -> Array:
        return fill_everywhere(tile.read_reduced(files, _OVERVIEW_CELLS))


def _wraps(cells: Array, tile: HeightTile) -> bool:
    return tile.in_degrees and bool(np.ptp(cells[0]) * abs(tile.transform.a) > 180)


def _bilinear(block: Array, columns: Array, rows: Array) -> Array:
    """Interpolate at array indices, from those of the four neighbours that have a value."""
    left, top = columns.astype(int), rows.astype(int)
    across, down = columns - left, rows - top
    width = block.shape[1]
    values = block.ravel().take(top * width + left + np.array([[0], [1], [width], [width + 1]]))
    weights = np.stack([(1 - across) * (1 - down), across * (1 - down), (1 - across) * down, across * down])
    missing = np.isnan(values)
    values[missing] = weights[missing] = 0
    total = weights.sum(axis=0)
    # The nearest cell alone weighs a quarter or more.
    return (values * weights).sum(axis=0) / np.where(total > 0.2, total, np.nan)
