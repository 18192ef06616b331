"""A first reading of a scene: where its data is, what its values are like, and what processing did to them."""

import math
from dataclasses import dataclass, replace
from statistics import median_high
from typing import NamedTuple

import cv2
import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.digest import digest
from tilereg.errors import RegistrationRefused
from tilereg.features.enlargement import CHIP_PX, enlargement
from tilereg.features.fills import Constants
from tilereg.features.tone import Tone
from tilereg.geometry.window import Window
from tilereg.io.masks.mask import Mask
from tilereg.io.raster.scene import Scene
from tilereg.limits import check_ground_size
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.sampling.band_probe import informative_bands
from tilereg.tiling.sampling.planes import PlaneReader, box_mean
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile
from tilereg.tiling.sampling.zero_border import ZeroBorder

_MOST_CELLS_A_SIDE = 768
_LEAST_CELL_PX = 8
_TILE_PX = 2048
_SAMPLE_SIZE = 200_000
_LEAST_SAMPLE_OF_A_TILE = 100
_ROUNDING_SHARE = 1e-6  # The mean of a cell of one value is this near to it.
_LEAST_VARIED_PIXELS = 64 * 64  # A chip with fewer says nothing of an enlargement.


@dataclass(frozen=True)
class Survey:
    """A coarse map of a scene, in square cells of `cell_px` pixels."""

    reader: PlaneReader
    """Reads the grey plane to match, with its tone, its masks, its fills and its border of zeros."""
    cells: Window
    cell_px: int
    has_data: Array
    """Whether each cell holds anything to match."""
    has_pixels: Array
    """The same, whatever the masks hide."""
    constant: bool
    enlargement: float
    """The side of the pixels from which the scene was enlarged, in its own; 1 if it was not."""
    thumbnail: Image
    """One toned value a cell."""

    def require_features(self, name: str) -> None:
        if not self.has_data.any():
            masked = ", or all of it is masked" if self.reader.masks else ""
            raise RegistrationRefused(f"{name} holds no data where the images overlap{masked}")
        if self.constant:
            raise RegistrationRefused(f"{name} is featureless: it has one value where the images overlap")

    @property
    def stamp(self) -> str:
        """Changes with the pixels, whatever the file's size and time say."""
        return digest(self.thumbnail, self.reader.tone)

    @property
    def data_window(self) -> Window:
        """The smallest window of whole cells that holds all of the data, in pixels."""
        rows, columns = (np.flatnonzero(self.has_data.any(axis=axis)).tolist() for axis in (1, 0))
        window = Window(columns[0], rows[0], columns[-1] + 1, rows[-1] + 1)
        return window.moved(*self.cells.origin).enlarged(self.cell_px)

    def covers(self, pixels: Points, even_if_masked: bool = False) -> Array:
        """Whether each position lies in a cell with data."""
        cells = pixels / self.cell_px
        found = self.cells.contains(cells)
        column, row = (cells[found] - self.cells.origin).astype(int).T
        found[found] = (self.has_pixels if even_if_masked else self.has_data)[row, column]
        return found

    def any_within(self, window: Window) -> bool:
        return bool(self.has_data[(window.reduced(self.cell_px) & self.cells).within(self.cells)].any())


class _TileSurvey(NamedTuple):
    has_data: Array
    has_pixels: Array
    has_nonzero: Array
    means: Array
    """Each of these four has one value a cell."""
    sample: Array
    """Some of the values that are not zero."""
    constants: Constants
    enlargement: float | None
    """None where the tile is too blank to tell."""


def survey(scene: Scene, bands: tuple[int, ...], window: Window, runner: Runner, stage: str) -> Survey:
    """Read the mean of `bands` over `window` of the scene once, in tiles."""
    check_ground_size(scene.name, window.width, window.height)
    bands = informative_bands(scene, bands, window, runner, stage)
    extent, reader = scene.geometry.extent, PlaneReader(scene.file, scene.content, bands, merged=True)
    cell_px = max(2 ** math.ceil(math.log2(max(*window.shape, 1) / _MOST_CELLS_A_SIDE)), _LEAST_CELL_PX)
    cells = window.reduced(cell_px)
    tiles = list((cells.enlarged(cell_px) & extent).split(max(_TILE_PX, cell_px)))
    stride = max(round(math.sqrt(window.width * window.height / _SAMPLE_SIZE)), 1)
    source, masks = Source(scene, Sampler.unmoved(reader, extent)), shared(scene.masks)
    found = runner.gather(
        stage, [task(_survey_tile, source.tile(tile), masks, cell_px, stride) for tile in tiles]
    )

    has_data, has_pixels, has_nonzero = np.zeros((3, *cells.shape), bool)
    thumbnail = np.empty(cells.shape, np.float32)
    for tile, part in zip(tiles, found, strict=True):
        place = tile.reduced(cell_px).within(cells)
        has_data[place], has_pixels[place] = part.has_data, part.has_pixels
        has_nonzero[place], thumbnail[place] = part.has_nonzero, part.means
    sample = np.concatenate([np.empty(0, np.float32), *(part.sample for part in found)])

    constants = Constants.total([part.constants for part in found])
    fills = constants.fills()
    for fill in fills:
        sample = sample[sample != np.float32(fill.value)]
        has_pixels &= ~np.isclose(thumbnail, fill.value, _ROUNDING_SHARE, 0)
    if scene.content.nodata is None and not scene.content.masked and not constants.is_background(0):
        border = ZeroBorder.traced(extent, cells, cell_px, has_nonzero)
        has_pixels &= ~border.blank
        if constants.is_striping(0):
            border = ZeroBorder.everywhere(extent, cells, cell_px)
        elif border.blank.any() and (has_nonzero | border.blank).all():
            # The border is the only wide area of zeros.
            fills = tuple(fill for fill in fills if fill.value or fill.is_narrow)
        reader = replace(reader, zero_border=border)
    has_data &= has_pixels
    thumbnail[~has_data] = np.nan
    tone = Tone.of(sample) if len(sample) else None
    constant = not len(sample) or (not np.ptp(sample) and bool(has_nonzero[has_data].all()))
    return Survey(
        reader=replace(reader, tone=tone, masks=scene.masks, fills=fills),
        cells=cells,
        cell_px=cell_px,
        has_data=has_data,
        has_pixels=has_pixels,
        constant=constant,
        enlargement=median_high([part.enlargement for part in found if part.enlargement] or [1]),
        thumbnail=tone(thumbnail) if tone else thumbnail,
    )


def _survey_tile(tile: SourceTile, masks: tuple[Mask, ...], cell_px: int, stride: int) -> _TileSurvey:
    grey, window = tile.sample()[0], tile.window
    valid = np.isfinite(grey)
    nonzero = valid & (grey != 0)
    # The border of zeros is traced without regard to masks, since it applies to the output too.
    has_pixels, has_nonzero = _any_in_cells(valid, cell_px), _any_in_cells(nonzero, cell_px)
    if masks:
        box = cell_px // 2
        hidden = np.any([mask.is_masked(window.reduced(box), (box, box)) for mask in masks], axis=0)
        valid &= ~hidden.repeat(box, axis=0).repeat(box, axis=1)[: window.height, : window.width]
        nonzero &= valid
    picked = np.s_[-window.top % stride :: stride, -window.left % stride :: stride]
    sample = grey[picked][nonzero[picked]]
    if len(sample) < _LEAST_SAMPLE_OF_A_TILE:  # The lattice can miss a narrow strip of data.
        sample = grey[nonzero]
        sample = sample[:: len(sample) // _LEAST_SAMPLE_OF_A_TILE + 1]
    has_data = _any_in_cells(valid, cell_px) if masks else has_pixels
    means, constants = box_mean(grey, cell_px, cell_px), Constants.of(grey)
    enlarged = _enlargement(grey, means, cell_px, constants)
    return _TileSurvey(has_data, has_pixels, has_nonzero, means, sample, constants, enlarged)


def _enlargement(grey: Image, means: Image, cell_px: int, constants: Constants) -> float | None:
    """Judge a tile by the chip in which its cells' `means` vary most."""
    steps = np.nan_to_num(np.abs(np.diff(means, axis=1, append=means[:, -1:])), posinf=0)
    side = max(CHIP_PX // cell_px, 1)
    # The root keeps one strong edge from outweighing even texture.
    texture = cv2.boxFilter(np.sqrt(steps), -1, (side, side), anchor=(0, 0), borderType=cv2.BORDER_CONSTANT)
    top, left = np.multiply(np.unravel_index(texture.argmax(), texture.shape), cell_px)
    chip = grey[top : top + CHIP_PX, left : left + CHIP_PX]
    chip = np.where(np.isin(chip, list(constants.counts)), np.float32(np.nan), chip)
    return enlargement(chip) if np.count_nonzero(np.isfinite(chip)) >= _LEAST_VARIED_PIXELS else None


def _any_in_cells(mask: Array, cell_px: int) -> Array:
    padded = np.pad(mask, [(0, -size % cell_px) for size in mask.shape])
    lines = np.any(padded.reshape(-1, cell_px, padded.shape[1]), axis=1)
    return np.any(lines.reshape(len(lines), -1, cell_px), axis=2)
