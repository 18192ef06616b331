"""Heights from one raster or several, as one surface that is read a block at a time.

Blocks are fixed to each file's grid, so a point's height never depends on which other points are
asked for, and memory does not grow with the area that they span.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Points
from tilereg.geometry.lattice import densify, look_up, points_of
from tilereg.geometry.window import Window
from tilereg.io.terrain.height_tile import HeightTile, OpenFiles
from tilereg.io.terrain.voids import REACH_CELLS, fill_everywhere, fill_voids

_BLOCK_CELLS = 256
_CACHED_BLOCKS = 128  # 34 MB in all.
_OVERVIEW_CELLS = 256  # A side of the overview from which the middle of a large void is filled.
_MAX_WINDOW_CELLS = 2048**2  # A larger window of a DEM is not held at once, but sampled point by point,
_POINTS_AT_ONCE = 2**17  # in batches of this size.

_Loader = Callable[[OpenFiles, HeightTile, Window], Array]


class HeightGrid:
    """A DEM or a geoid. Threads may share one. Where tiles overlap, the first that has a value wins."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.tiles = tuple(HeightTile.describe(path) for path in paths)
        self._cache: OrderedDict[tuple[object, ...], Array] = OrderedDict()
        self._lock = threading.Lock()

    def sample(self, lon_lat: Points, *, fill: bool = True) -> Array:
        """Interpolate bilinearly, in metres. NaN outside every tile, and in voids unless they are filled."""
        # Files are open only during the call, so no GDAL dataset ever passes between threads.
        with OpenFiles() as files:
            return self._sample(files, lon_lat, self._filled_block if fill else _unfilled_block)[0]

    def sample_between(self, nodes: Array, step: int, shape: tuple[int, int]) -> Array:
        """Do what `sample` does for a whole tile of pixels, given the position of every `step`th."""
        heights_m, pointwise = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        with OpenFiles() as files:
            for tile, columns, rows in self._cells_by_tile(points_of(nodes)):
                cells = np.reshape((columns, rows), nodes.shape)
                window = Window.around(points_of(cells)).padded(1) & tile.extent
                if window.empty:
                    continue
                # A DEM far finer than the pixels, or one that wraps around the globe within the tile.
                if window.width * window.height > _MAX_WINDOW_CELLS or _wraps(cells, tile):
                    pointwise[:] = True
                    break
                local = (cells - np.reshape(window.origin, (2, 1, 1)) + 0.5).astype(np.float32)
                indices = densify(local, step, *shape)
                found = look_up(self._filled_window(files, tile, window)[None], indices)[0]
                wanted = np.isnan(heights_m) & ~pointwise
                for axis, size in zip(indices, (window.width, window.height), strict=True):
                    wanted &= (axis >= 0.5) & (axis <= size + 0.5)
                np.copyto(heights_m, found, where=wanted)
                pointwise |= wanted & np.isnan(found)
        if pointwise.any():
            lon_lat = densify(nodes, step, *shape)[:, pointwise].T
            parts = np.array_split(lon_lat, len(lon_lat) // _POINTS_AT_ONCE + 1)
            heights_m[pointwise] = np.concatenate([self.sample(part) for part in parts])
        return heights_m

    def _cells_by_tile(self, lon_lat: Points) -> Iterator[tuple[HeightTile, Array, Array]]:
        """Yield each tile with the points' columns and rows in it. Tiles in one CRS share a projection."""
        projected: dict[str, tuple[Array, Array]] = {}
        for tile in self.tiles:
            if tile.crs_wkt not in projected:
                projected[tile.crs_wkt] = tile.project(lon_lat)
            yield tile, *tile.to_cells(*projected[tile.crs_wkt])

    def _filled_window(self, files: OpenFiles, tile: HeightTile, window: Window) -> Array:
        """Return a window of the tile with one cell around it, from the filled blocks."""
        padded = window.padded(1)
        heights_m = np.empty(padded.shape, np.float32)
        for part in window.split(_BLOCK_CELLS):
            block = part.reduced(_BLOCK_CELLS).enlarged(_BLOCK_CELLS)
            values = self._cached(self._filled_block, files, tile, block & tile.extent)
            heights_m[part.padded(1).within(padded)] = values[part.padded(1).within(block.padded(1))]
        return heights_m

    def _sample(self, files: OpenFiles, lon_lat: Points, load: _Loader) -> tuple[Array, Array]:
        """Return the heights, and which points lie within a tile."""
        heights_m, covered = np.full(len(lon_lat), np.nan), np.zeros(len(lon_lat), bool)
        for tile, columns, rows in self._cells_by_tile(lon_lat):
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
                block = Window(left, top, left + _BLOCK_CELLS, top + _BLOCK_CELLS) & tile.extent
                across, down = columns[group] - left + 0.5, rows[group] - top + 0.5
                heights_m[wanted[group]] = _bilinear(self._cached(load, files, tile, block), across, down)
        return heights_m, covered

    def _cached(self, load: _Loader, files: OpenFiles, tile: HeightTile, block: Window) -> Array:
        key = load.__name__, tile.path, block
        with self._lock:
            if key in self._cache:
                self._cache.move_to_end(key)
                return self._cache[key]
        heights_m = load(files, tile, block)
        with self._lock:
            self._cache[key] = heights_m
            if len(self._cache) > _CACHED_BLOCKS:
                self._cache.popitem(last=False)
        return heights_m

    def _filled_block(self, files: OpenFiles, tile: HeightTile, block: Window) -> Array:
        """Like `_unfilled_block`, but completed from the other tiles, and with its voids filled."""
        heights_m, voids = self._merged(files, tile, block.padded(1))
        if voids.any():
            wide = block.padded(1 + REACH_CELLS)
            wide_m, _ = self._merged(files, tile, wide)
            rows, columns = np.nonzero(voids)
            background = partial(self._from_overview, files, tile, wide)
            heights_m[voids] = fill_voids(wide_m, rows + REACH_CELLS, columns + REACH_CELLS, background)
        return heights_m

    def _merged(self, files: OpenFiles, tile: HeightTile, window: Window) -> tuple[Array, Array]:
        """Return a window completed from the other tiles, and its voids: the gaps that lie within a tile.

        This closes the seams between tiles, and that of a global grid with itself.
        """
        heights_m = tile.read(files, window)
        gaps = np.isnan(heights_m)
        if gaps.any():
            rows, columns = np.nonzero(gaps)
            lon_lat = tile.to_lon_lat(columns + window.left + 0.5, rows + window.top + 0.5)
            heights_m[gaps], covered = self._sample(files, lon_lat, _unfilled_block)
            gaps[rows, columns] = covered & np.isnan(heights_m[rows, columns])
        return heights_m, gaps

    def _from_overview(
        self, files: OpenFiles, tile: HeightTile, window: Window, rows: Array, columns: Array
    ) -> Array:
        overview = self._cached(_filled_overview, files, tile, tile.extent)
        down = (rows + window.top + 0.5) / tile.height * overview.shape[0] - 0.5
        across = (columns + window.left + 0.5) / tile.width * overview.shape[1] - 0.5
        return ndimage.map_coordinates(overview, [down, across], order=1, mode="nearest")


def _unfilled_block(files: OpenFiles, tile: HeightTile, block: Window) -> Array:
    """A block's heights, with the one cell around it that interpolation needs."""
    return tile.read(files, block.padded(1))


def _filled_overview(files: OpenFiles, tile: HeightTile, _: Window) -> Array:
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
