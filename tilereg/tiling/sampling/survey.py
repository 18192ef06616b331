"""A first look at a scene: where its data is, and what its values are like."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.digest import digest
from tilereg.errors import RegistrationRefused
from tilereg.features.tone import Tone
from tilereg.geometry.window import Window
from tilereg.io.masks.mask import Mask
from tilereg.io.raster.scene import Scene
from tilereg.tiling.execution.chunks import Feeder
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.sampling.planes import Request, View, box_mean
from tilereg.tiling.sampling.zero_border import ZeroBorder

_MOST_CELLS, _LEAST_CELL_PX = 768, 8
_TILE_PX = 2048
_SAMPLE_SIZE = 200_000


@dataclass(frozen=True)
class Survey:
    view: View
    """The grey plane to match, with its tone and its border of zeros."""
    cells: Window
    cell_px: int
    has_data: Array
    constant: bool
    thumbnail: Image
    """One toned value a cell."""

    def require_features(self, name: str) -> None:
        if not self.has_data.any():
            masked = ", or all of it is masked" * bool(self.view.masks)
            raise RegistrationRefused(f"{name} holds no data where the images overlap{masked}")
        if self.constant:
            raise RegistrationRefused(f"{name} is featureless: it has one value where the images overlap")

    @property
    def stamp(self) -> str:
        """Changes with the pixels, whatever the file's size and time say."""
        return digest(self.thumbnail, self.view.tone)

    def covers(self, pixels: Points) -> Array:
        """Whether each position lies in a cell with data."""
        cells = pixels / self.cell_px
        found = self.cells.contains(cells)
        column, row = (cells[found] - self.cells.origin).astype(int).T
        found[found] = self.has_data[row, column]
        return found

    def any_within(self, window: Window) -> bool:
        return bool(self.has_data[(window.reduced(self.cell_px) & self.cells).within(self.cells)].any())


def survey(scene: Scene, bands: tuple[int, ...], window: Window, runner: Runner, stage: str) -> Survey:
    """Read `window` of the scene once, in tiles."""
    extent, view = scene.geometry.extent, View.of(scene, bands, merged=True)
    cell_px = max(2 ** math.ceil(math.log2(max(*window.shape, 1) / _MOST_CELLS)), _LEAST_CELL_PX)
    cells = window.reduced(cell_px)
    tiles = list((cells.enlarged(cell_px) & extent).split(max(_TILE_PX, cell_px)))
    stride = max(round(math.sqrt(window.width * window.height / _SAMPLE_SIZE)), 1)
    feeder, node, masks = Feeder(scene, view), shared(view), shared(scene.masks)
    tasks = [
        task(_look, node, masks, shared(tile), cell_px, stride, feeder.pieces(partial(Request, tile)))
        for tile in tiles
    ]

    valid, nonzero = np.zeros((2, *cells.shape), bool)
    samples, thumbnail = [np.empty(0, np.float32)], np.empty(cells.shape, np.float32)
    for tile, (tile_valid, tile_nonzero, means, sample) in zip(
        tiles, runner.gather(stage, tasks), strict=True
    ):
        place = tile.reduced(cell_px).within(cells)
        valid[place], nonzero[place], thumbnail[place] = tile_valid, tile_nonzero, means
        samples.append(sample)

    if scene.content.nodata is None and not scene.content.masked:
        border = ZeroBorder.traced(extent, cells, cell_px, nonzero)
        view, valid = replace(view, zero_border=border), valid & ~border.blank
    sample = np.concatenate(samples)
    view = replace(view, tone=Tone.of(sample) if len(sample) else None, masks=scene.masks)
    thumbnail[~valid] = np.nan
    return Survey(
        view,
        cells,
        cell_px,
        valid,
        constant=not len(sample) or (not np.ptp(sample) and bool(nonzero[valid].all())),
        thumbnail=view.tone(thumbnail) if view.tone else thumbnail,
    )


def _look(
    view: View, masks: tuple[Mask, ...], tile: Window, cell_px: int, stride: int, pieces: list[Array] | None
) -> tuple[Array, Array, Array, Array]:
    """Return which cells hold data, which more than zeros, their means, and a sample of the values but zero."""
    grey = view.load(Request(tile), pieces)[0]
    valid = np.isfinite(grey)
    nonzero = valid & (grey != 0)
    # The border of zeros is traced without regard to masks, since it applies to the output too.
    nonzero_cells = _any_in_cells(nonzero, cell_px)
    if masks:
        box = cell_px // 2
        hidden = np.any([mask.hides(tile.reduced(box), (box, box)) for mask in masks], axis=0)
        valid &= ~hidden.repeat(box, axis=0).repeat(box, axis=1)[: tile.height, : tile.width]
        nonzero &= valid
    picked = np.s_[-tile.top % stride :: stride, -tile.left % stride :: stride]
    sample = grey[picked][nonzero[picked]]
    if len(sample) < 100:  # The lattice can miss a narrow strip of data.
        sample = grey[nonzero]
        sample = sample[:: len(sample) // 100 + 1]
    return (
        _any_in_cells(valid, cell_px),
        nonzero_cells,
        box_mean(grey, cell_px, cell_px),
        sample,
    )


def _any_in_cells(mask: Array, cell_px: int) -> Array:
    padded = np.pad(mask, [(0, -size % cell_px) for size in mask.shape])
    lines = np.any(padded.reshape(-1, cell_px, padded.shape[1]), axis=1)
    return np.any(lines.reshape(len(lines), -1, cell_px), axis=2)
