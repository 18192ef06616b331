"""Finds the tiles of the published mosaic that need not be resampled again.

A new scene moves every other a little, and changes its balance a little. A tile is kept while its scenes stay
within a tolerance of where, and how bright, they were when that tile was made. So small changes cannot add up.
"""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.results.store import Store
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.footprints import image_pixel_px

TOLERANCE_PX = 0.02  # In the scene's own pixels. It is below the error of any match.
TOLERANCE_OF_BRIGHTNESS = 0.005  # A step of this share at a tile's edge cannot be seen.
_RECORD = "tiles"
_POINTS_A_SIDE = 7  # Of the lattice on which a local correction is compared within a tile.
_LARGE_TILES = 16  # A smaller mosaic is soon written anew, and a margin would be a large part of it.
_ON_LATTICE_PX = 1e-6
_CHECKSUM_BYTES = 32  # A COG of tilereg's ends in a checksum of all its bytes.


@dataclass(frozen=True)
class LayerState:
    """All that decides what one scene gives a tile."""

    placed: PlacedScene
    key: str
    """Of what must be exactly the same."""
    brightness: Array
    """The logarithms of its gains, and its offsets as shares of a typical value."""

    def within(self, lattice_px: Array) -> Array:
        """Its shifts over a tile and its brightness, in tolerances. The points are the tile's square lattice."""
        opened, correction = self.placed.opened, self.placed.mapping.correction
        if isinstance(correction, AffineCorrection):
            lattice_px = lattice_px[[0, _POINTS_A_SIDE - 1, -_POINTS_A_SIDE, -1]]
        left, top, right, bottom = opened.outline.bounds
        shifts_px = correction.shift_at(np.clip(lattice_px, (left, top), (right, bottom)))
        tolerance_px = TOLERANCE_PX * image_pixel_px(opened.nominal)
        return np.r_[shifts_px.ravel() / tolerance_px, self.brightness / TOLERANCE_OF_BRIGHTNESS]


@dataclass(frozen=True)
class _Record:
    """The states with which the tiles of two files were made."""

    files: str
    """A hash of the files' checksums."""
    keys: list[str]
    sizes: list[int]
    values: Array
    """Every tile's, one after another."""


class TileStates:
    """`touched` gives each tile of the grid the indexes of its layers, the topmost first."""

    def __init__(
        self,
        key: str,
        grid: Grid,
        lattice: Grid,
        layers: Sequence[LayerState],
        touched: dict[Window, list[int]],
    ) -> None:
        self._keys: dict[Window, str] = {}
        self._values: dict[str, Array] = {}
        self._earlier: dict[str, Array] = {}
        to_lattice = Link(grid, lattice)
        for window, indexes in touched.items():
            # The grid's origin can move from run to run, but the ground under a tile does not.
            place = [f"{number:.12g}" for number in grid.part(window).transform[:6]], window.shape
            self._keys[window] = own = digest(key, place, [layers[index].key for index in indexes])
            points = to_lattice(window.lattice(_POINTS_A_SIDE))
            self._values[own] = np.concatenate(
                [layers[index].within(points) for index in indexes], dtype="float32"
            )

    def unchanged(self, store: Store, published: Sequence[Path]) -> list[Window]:
        """Return the tiles that can stay as they are published."""
        record = store.get(_RECORD, _Record)
        if record is None or record.files != _checksums(published):
            return []
        self._earlier = dict(zip(record.keys, np.split(record.values, np.cumsum(record.sizes)), strict=False))
        return [
            window for window, key in self._keys.items() if _agree(self._values[key], self._earlier.get(key))
        ]

    def remember(self, store: Store, published: Sequence[Path], copied: Collection[Window]) -> None:
        """Store the states once their files are published. The `copied` tiles keep their earlier ones."""
        values = self._values | {key: self._earlier[key] for key in map(self._keys.__getitem__, copied)}
        sizes = [len(one) for one in values.values()]
        store.put(
            _RECORD, _Record(_checksums(published), list(values), sizes, np.concatenate([*values.values()]))
        )


def _agree(now: Array, earlier: Array | None) -> bool:
    return earlier is not None and now.shape == earlier.shape and bool(np.all(np.abs(now - earlier) <= 1))


def _checksums(paths: Sequence[Path]) -> str:
    ends = []
    for path in paths:
        with suppress(OSError), path.open("rb") as file:
            file.seek(-_CHECKSUM_BYTES, os.SEEK_END)
            ends.append((file.tell(), file.read()))
    return digest(ends)


def on_published_tiles(grid: Grid, published: Grid, side_px: int) -> Grid:
    """A large mosaic's first row and column move only by whole tiles, so that its tiles stay what they were."""
    if min(np.prod(one.extent.reduced(side_px).shape) for one in (grid, published)) < _LARGE_TILES:
        return grid
    corners = grid.extent.lattice(2)
    moved = published.to_pixel(grid.to_ground(corners)) - corners
    origin = moved[0].round().astype(int)
    if np.abs(moved - origin).max() > _ON_LATTICE_PX:
        return grid
    left, top = (origin % side_px).tolist()
    return grid.part(Window(-left, -top, grid.width, grid.height))
