"""The HOSMI descriptor: histograms of PC orientation, in which a pixel votes its maximum-amplitude index."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.features.descriptors.hopc import Descriptor, hopc
from tilereg.features.log_gabor import FilterBank, blocks
from tilereg.features.tile_features import TileFeatures

NEIGHBOURHOOD_PX = 96  # The side of the square that describes a point.
CELLS = 4  # Along each side of it.
CELL_PX = NEIGHBOURHOOD_PX // CELLS
BINS = 6  # Over 180°.


def describe_hosmi(tile: TileFeatures, points: Points) -> Array:
    """Return (n, 96) float32 descriptors of unit length. They are not invariant to rotation or scale.

    The paper names no normalisation. Here a value is a bin's excess over the tile's mean for that bin, as a
    share of that mean. So a cell without data is neutral; as zeros, it would match any other image's border.
    """
    votes, orientation_deg = index_map(tile.image, tile.bank) * tile.usable, tile.phase.orientation_deg
    totals = np.bincount(_bins(orientation_deg).ravel(), votes.ravel(), BINS)
    mean = np.maximum(totals / (np.count_nonzero(tile.usable) or 1), 1e-9)
    missing = CELL_PX**2 - _cell_sums(tile.usable.astype(np.float32), points)
    histograms = cell_histograms(votes, orientation_deg, points) + missing[..., None] * mean
    excess = with_refined_peaks(histograms) / with_refined_peaks(CELL_PX**2 * mean) - 1
    vectors = excess.reshape(len(points), CELLS * CELLS * BINS)
    return (vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)).astype(np.float32)


def describe_hosmi_densely(tile: TileFeatures) -> Descriptor:
    """Pool the same votes in HOPC's cells, at every pixel. This is not in the paper.

    Cells of 24 px place a point to about 5 px. Cells of 3 px place it to a fraction of one.
    """
    return hopc(index_map(tile.image, tile.bank), tile.phase.orientation_deg, tile.usable)


def index_map(image: Image, bank: FilterBank) -> Image:
    """Average over the scales the number, from 1, of the orientation with the largest amplitude.

    Each scale weighs half as much as the next finer one: 8/15, 4/15, 2/15 and 1/15 for four.
    """
    weights = 0.5 ** np.arange(bank.scales)
    indexes = np.empty(image.shape, np.float32)
    for block in blocks(image, bank):
        strongest = block.amplitudes(bank.scales).argmax(axis=0) + 1
        indexes[block.core] = np.tensordot(weights / weights.sum(), strongest, 1)
    return indexes


def cell_histograms(votes: Image, orientation_deg: Image, points: Points) -> Array:
    """Return (n, cell rows, cell columns, bins): the votes in each 30° of orientation, about each point."""
    bins = _bins(orientation_deg)
    return np.stack([_cell_sums(votes * (bins == index), points) for index in range(BINS)], axis=-1)


def _bins(orientation_deg: Image) -> Array:
    return np.minimum(orientation_deg * (BINS / 180), BINS - 1).astype(np.uint8)


def _cell_sums(values: Image, points: Points) -> Array:
    """Return (n, cell rows, cell columns) sums, in which all beyond the image counts as zero.

    A neighbourhood is centred on the first corner of the point's pixel.
    """
    edges = (np.arange(CELLS + 1) - CELLS // 2) * CELL_PX
    pixels = np.floor(points).astype(int)
    columns = np.clip(pixels[:, :1] + edges, 0, values.shape[1])
    rows = np.clip(pixels[:, 1:] + edges, 0, values.shape[0])
    integral = cv2.integral(values, sdepth=cv2.CV_64F)
    return np.diff(np.diff(integral[rows[:, :, None], columns[:, None]], axis=1), axis=2)


def with_refined_peaks(histograms: Array) -> Array:
    """Raise each peak to the vertex of a parabola through three bins. The last axis is circular."""
    before, after = np.roll(histograms, 1, axis=-1), np.roll(histograms, -1, axis=-1)
    is_peak = (histograms > before) & (histograms > after)
    sharpness = np.where(is_peak, 2 * histograms - before - after, np.inf)
    return histograms + (after - before) ** 2 / (8 * sharpness)
