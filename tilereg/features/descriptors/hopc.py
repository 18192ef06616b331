"""The histogram of orientated phase congruency (HOPC; Ye, Hao and Cao 2017), at every pixel.

A block is 3 × 3 cells, and a cell a histogram of PC orientation weighted by PC magnitude. Neighbouring
blocks share their cells, so the descriptor is kept as one histogram and one block norm a pixel.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel

BINS = 8
_NORM_FLOOR = 1e-3


@dataclass(frozen=True)
class Descriptor:
    """Dense block descriptors: that of the block at p is `cells` at p and its 8 neighbours, times `gain`."""

    cells: Array
    """(channels, rows, columns): the cell centred on each pixel."""
    gain: Image
    """1 / the norm of the block centred on each pixel; 0 where that block is unusable."""
    cell_px: int


def hopc(magnitude: Image, orientation_deg: Image, usable: Array, cell_px: int) -> Descriptor:
    """Describe an image. A pixel votes bilinearly for its nearest cells and its two nearest bins.

    Each histogram has its mean removed and each block unit length, so the mean of the blocks' dot products
    is the NCC of two templates' descriptors, and their squared Euclidean distance is 2 − 2·NCC.
    """
    cells = np.empty((BINS, *magnitude.shape), np.float32)
    _vote(magnitude, orientation_deg, cells)
    tent = (cell_px - np.abs(np.arange(1 - cell_px, cell_px))).astype(np.float32) / cell_px**2
    for channel in cells:
        cv2.sepFilter2D(channel, -1, tent, tent, dst=channel)
    return in_blocks(cells, usable, cell_px, _NORM_FLOOR)


def in_blocks(cells: Array, usable: Array, cell_px: int, norm_floor: float) -> Descriptor:
    """Normalise 3 × 3 cells at a time. `usable` says where a block may be centred."""
    comb = np.zeros(2 * cell_px + 1, np.float32)
    comb[::cell_px] = 1
    squared_norm = cv2.sepFilter2D(_squared_lengths(cells), -1, comb, comb)
    return Descriptor(cells, usable / np.sqrt(squared_norm + np.float32(norm_floor**2)), cell_px)


@kernel
def _vote(magnitude: Image, orientation_deg: Image, cells: Array) -> None:
    f32 = np.float32
    for row in range(magnitude.shape[0]):
        weights, angles = magnitude[row], orientation_deg[row]
        for index in range(BINS):
            out = cells[index, row]
            for x in range(len(out)):
                apart = abs(angles[x] * f32(BINS / 180) - f32(index))
                share = f32(1) - (apart if apart < f32(BINS / 2) else f32(BINS) - apart)
                out[x] = weights[x] * ((share if share > 0 else f32(0)) - f32(1 / BINS))


@kernel
def _squared_lengths(cells: Array) -> Image:
    lengths = np.zeros(cells.shape[1:], np.float32)
    for row in range(cells.shape[1]):
        out = lengths[row]
        for channel in range(len(cells)):
            values = cells[channel, row]
            for x in range(len(out)):
                out[x] += values[x] * values[x]
    return lengths
