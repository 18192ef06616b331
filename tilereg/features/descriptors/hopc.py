"""The histogram of orientated phase congruency (HOPC; Ye, Hao and Cao 2017), at every pixel.

A block is 3 × 3 cells, and a cell a histogram of PC orientation weighted by PC magnitude. Neighbouring
blocks share their cells, so the descriptor is kept as one histogram and one block norm a pixel.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.features.tile_features import TileFeatures

CELL_PX = 3  # A cell's side, and the step between blocks.
BINS = 8  # Over 180°, so that reversed contrast changes nothing.
_NORM_FLOOR = 1e-3  # A featureless block is not scaled up to unit length.


@dataclass(frozen=True)
class Descriptor:
    """Dense block descriptors: that of the block at p is `cells` at p and its 8 neighbours, times `gain`."""

    cells: Array
    """(channels, rows, columns): the cell centred on each pixel."""
    gain: Image
    """1 / the norm of the block centred on each pixel; 0 where that block is unusable."""


def describe_hopc(tile: TileFeatures) -> Descriptor:
    return hopc(tile.phase.magnitude, tile.phase.orientation_deg, tile.usable)


def hopc(magnitude: Image, orientation_deg: Image, usable: Array) -> Descriptor:
    """Describe an image. A pixel votes bilinearly for its nearest cells and its two nearest bins.

    Each histogram has its mean removed and each block unit length, so the mean of the blocks' dot products
    is the NCC of two templates' descriptors, and their squared Euclidean distance is 2 − 2·NCC.
    """
    votes = np.empty((BINS, *magnitude.shape), np.float32)
    _vote(magnitude, orientation_deg, votes)
    return block_descriptor(votes, usable)


def weighted_by_ground(descriptor: Descriptor, measured: Array) -> Descriptor:
    """Undo the scaling up of blocks that lie partly in a gap, which would pull a match towards the gap."""
    if measured.all():
        return descriptor
    ones = block_descriptor(measured[None].astype(np.float32), np.ones_like(measured))
    return Descriptor(
        descriptor.cells, descriptor.gain / (3 * ones.gain)
    )  # Nine cells of ones have a norm of 3.


def block_descriptor(channels: Array, usable: Array) -> Descriptor:
    """Pool (channels, rows, columns) values into cells, in place, and normalise each block of 3 × 3 cells."""
    cell_squares = _pool(channels)
    three_cells = np.zeros(2 * CELL_PX + 1, np.float32)
    three_cells[::CELL_PX] = 1
    block_squares = cv2.sepFilter2D(cell_squares, -1, three_cells, three_cells)
    return Descriptor(channels, usable / np.sqrt(block_squares + np.float32(_NORM_FLOOR**2)))


@kernel
def _pool(channels: Array) -> Image:
    """Filter each channel in place by a tent 5 px wide, mirrored at the edges. Return the sum of their squares.

    The last five rows are kept in a ring buffer, so that each value is read from memory once.
    """
    count, height, width = channels.shape
    f32, last = np.float32, height - 1
    ring, padded = np.empty((count, 5, width), f32), np.empty(width + 4, f32)
    squares = np.zeros((height, width), f32)
    for row in range(-2, height):
        for index in range(count):
            ahead = row + 2
            if ahead < height:
                line = channels[index, ahead]
                for x in range(width):
                    padded[x + 2] = line[x]
                padded[0], padded[1], padded[-2], padded[-1] = line[2], line[1], line[-2], line[-3]
                _tent(padded, padded[1:], padded[2:], padded[3:], padded[4:], ring[index, ahead % 5])
            if row >= 0:
                rows, out, total = ring[index], channels[index, row], squares[row]
                above = rows[abs(row - 2) % 5], rows[abs(row - 1) % 5]
                below = rows[(last - abs(last - row - 1)) % 5], rows[(last - abs(last - row - 2)) % 5]
                _tent(above[0], above[1], rows[row % 5], below[0], below[1], out)
                for x in range(width):
                    total[x] += out[x] * out[x]
    return squares


@kernel
def _tent(a: Array, b: Array, c: Array, d: Array, e: Array, out: Array) -> None:
    f32 = np.float32
    for x in range(len(out)):
        out[x] = f32(1 / 9) * (a[x] + e[x]) + f32(2 / 9) * (b[x] + d[x]) + f32(3 / 9) * c[x]


@kernel
def _vote(magnitude: Image, orientation_deg: Image, votes: Array) -> None:
    """Share each pixel's magnitude between its two nearest bins, less the mean over all bins."""
    f32 = np.float32
    for row in range(magnitude.shape[0]):
        weights, angles = magnitude[row], orientation_deg[row]
        for index in range(BINS):
            out = votes[index, row]
            for x in range(len(out)):
                apart = abs(angles[x] * f32(BINS / 180) - f32(index))
                share = f32(1) - (apart if apart < f32(BINS / 2) else f32(BINS) - apart)
                out[x] = weights[x] * ((share if share > 0 else f32(0)) - f32(1 / BINS))
