"""The histogram of orientated phase congruency (HOPC; Ye, Hao and Cao 2017), at every pixel.

A block is 3 × 3 cells, and a cell a histogram of PC orientation weighted by PC magnitude. Neighbouring
blocks share their cells, so blocks are kept as a lattice of cells, with one norm for each block.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy import float32 as f32

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.features.tile_features import TileFeatures

CELL_PX = 3  # A cell's side, and the step between blocks.
BINS = 8  # Over 180°, so that reversed contrast changes nothing.
_NORM_FLOOR = 1e-3  # A featureless block is not scaled up to unit length.
_TENT = np.array([1, 2, 3, 2, 1], f32) / 9  # A pixel's share in the cells around it, along one axis.


@dataclass(frozen=True)
class Descriptor:
    """Describes the block at any pixel. Cells are pooled only on the lattices that are asked for."""

    values: Image
    orientation_deg: Image | None
    """In which of a cell's bins each value counts. With None, a cell is one number."""
    weight: Array
    """The length of the block centred on each pixel: 1 as a rule, and 0 where that block is unusable."""

    @property
    def channels(self) -> int:
        return 1 if self.orientation_deg is None else BINS

    def lattices(self, first_px: int, starts: int, rows: int, columns: int) -> Array:
        """Return (starts, starts, rows, channels + 1, columns) cells, for `starts` up to CELL_PX.

        The first cell of lattice (i, j) is centred on row `first_px` + i and column `first_px` + j. The last
        channel is the gain that gives the block around each cell its length, and is 0 in the outermost cells.
        Only those may lie outside the image.
        """
        lattices = np.empty((starts, starts, rows, self.channels + 1, columns), f32)
        angles = self.values if self.orientation_deg is None else self.orientation_deg
        _pool(self.values, angles, first_px, lattices)
        for i, j in np.ndindex(starts, starts):
            _normalise(lattices[i, j], self.weight[first_px + i :: CELL_PX, first_px + j :: CELL_PX])
        return lattices


def describe_hopc(tile: TileFeatures) -> Descriptor:
    return hopc(tile.phase.magnitude, tile.phase.orientation_deg, tile.usable)


def hopc(magnitude: Image, orientation_deg: Image, usable: Array) -> Descriptor:
    """Describe an image. A pixel votes bilinearly for its nearest cells and its two nearest bins.

    Each histogram has its mean removed and each block unit length, so the mean of the blocks' dot products
    is the NCC of two templates' descriptors, and their squared Euclidean distance is 2 − 2·NCC.
    """
    return Descriptor(magnitude, orientation_deg, usable)


def weighted_by_ground(descriptor: Descriptor, measured: Array) -> Descriptor:
    """Undo the scaling up of blocks that lie partly in a gap, which would pull a match towards the gap."""
    if measured.all():
        return descriptor
    cells = cv2.sepFilter2D(measured.astype(f32), -1, _TENT, _TENT)
    three_cells = np.zeros(2 * CELL_PX + 1, f32)
    three_cells[::CELL_PX] = 1 / 3
    mean_square = cv2.sepFilter2D(cells * cells, -1, three_cells, three_cells)
    return replace(descriptor, weight=descriptor.weight * np.sqrt(mean_square))


@kernel
def _pool(values: Image, angles: Image, first_px: int, lattices: Array) -> None:
    """Fill in the cells of `Descriptor.lattices`, and as the last channel the sum of their squares.

    The image is mirrored at its edges. The votes of the last five rows are kept in a ring buffer. A row is
    held as its every third pixel, then those after them, then the rest, so that all loops are contiguous.
    """
    starts, rows, channels = len(lattices), lattices.shape[2], lattices.shape[3] - 1
    span = lattices.shape[4] + 2
    sources = np.empty(CELL_PX * span, np.uint64)
    for at in range(len(sources)):
        sources[at] = _mirrored(first_px - 2 + at // span + at % span * CELL_PX, values.shape[1])
    ring, lines = np.empty((channels, 5, len(sources)), f32), np.empty((3, len(sources)), f32)
    row_values, row_angles, pooled = lines[0], lines[1], lines[2]
    for step in range(CELL_PX * (rows - 1) + starts + 4):
        y = _mirrored(first_px - 2 + step, len(values))
        _gather(values[y], sources, row_values)
        _gather(angles[y], sources, row_angles)
        for channel in range(channels):
            _vote(row_values, row_angles, channel, channels, ring[channel, step % 5])
        row, i = divmod(step - 4, CELL_PX)
        if row < 0 or i >= starts:
            continue
        lattices[i, :, row, channels] = 0
        for channel in range(channels):
            five, oldest = ring[channel], step + 1
            above = five[oldest % 5], five[(oldest + 1) % 5]
            _tent(above[0], above[1], five[(oldest + 2) % 5], five[(oldest + 3) % 5], five[step % 5], pooled)
            for j in range(starts):
                _pool_across(pooled, j, lattices[i, j, row, channel], lattices[i, j, row, channels])


@kernel
def _mirrored(index: int, size: int) -> int:
    return max(size - 1 - abs(size - 1 - abs(index)), 0)


@kernel
def _gather(line: Array, sources: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = line[sources[x]]


@kernel
def _vote(values: Array, angles_deg: Array, channel: int, channels: int, out: Array) -> None:
    """One bin's share of each value, which its two nearest bins divide, less the mean over all bins."""
    if channels == 1:
        out[:] = values
        return
    for x in range(len(out)):
        apart = abs(angles_deg[x] * f32(BINS / 180) - f32(channel))
        share = f32(1) - (apart if apart < f32(BINS / 2) else f32(BINS) - apart)
        out[x] = values[x] * ((share if share > 0 else f32(0)) - f32(1 / BINS))


@kernel
def _pool_across(line: Array, start: int, cells: Array, squares: Array) -> None:
    """`line` is a row as `_pool` holds it. The first cell is pooled from five pixels, from `start` on."""
    span = len(line) // CELL_PX
    a, b, c = (
        line[start * span :],
        line[(start + 1) % CELL_PX * span + (start + 1) // CELL_PX :],
        line[(start + 2) % CELL_PX * span + (start + 2) // CELL_PX :],
    )
    _tent(a, b, c, a[1:], b[1:], cells)
    for x in range(len(cells)):
        squares[x] += cells[x] * cells[x]


@kernel
def _tent(a: Array, b: Array, c: Array, d: Array, e: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = _TENT[0] * (a[x] + e[x]) + _TENT[1] * (b[x] + d[x]) + _TENT[2] * c[x]


@kernel
def _normalise(lattice: Array, weight: Array) -> None:
    """Replace the last channel, each cell's sum of squares, by its block's weight over its block's norm."""
    rows, channels, columns = lattice.shape
    across = np.empty((rows, columns - 2), f32)
    for row in range(rows):
        squares, out = lattice[row, channels - 1], across[row]
        for x in range(len(out)):
            out[x] = squares[x] + squares[x + 1] + squares[x + 2]
        squares[:] = 0
    for row in range(1, rows - 1):
        above, middle, below = across[row - 1], across[row], across[row + 1]
        gain, weights = lattice[row, channels - 1, 1:], weight[row, 1:]
        for x in range(len(middle)):
            gain[x] = f32(1) / np.sqrt(above[x] + middle[x] + below[x] + f32(_NORM_FLOOR**2))
        for x in range(len(middle)):
            gain[x] *= weights[x]
