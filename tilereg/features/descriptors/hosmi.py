"""The HOSMI descriptor: histograms of PC orientation, in which a pixel votes its maximum-amplitude index."""

import cv2
import numpy as np

from tilereg.arrays import Array, Image, Points
from tilereg.features.log_gabor import FilterBank, blocks
from tilereg.features.tile_features import TileFeatures

NEIGHBOURHOOD_PX = 96  # The side of the square that describes a point.
CELLS = 4  # Along each side of it.
BINS = 6  # Over 180°.


def describe_hosmi(tile: TileFeatures, points: Points) -> Array:
    """Return (n, 96) float32 descriptors of unit length. They are not invariant to rotation or scale."""
    votes = index_map(tile.image, tile.bank) * tile.usable
    histograms = with_refined_peaks(cell_histograms(votes, tile.phase.orientation_deg, points))
    vectors = histograms.reshape(len(points), CELLS * CELLS * BINS)
    return (vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)).astype(np.float32)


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
    """Return (n, cell rows, cell columns, bins): the votes in each 30° of orientation, about each point.

    A neighbourhood is centred on the first corner of the point's pixel. There are no votes beyond the image.
    """
    edges = (np.arange(CELLS + 1) - CELLS // 2) * (NEIGHBOURHOOD_PX // CELLS)
    pixels = np.floor(points).astype(int)
    columns = np.clip(pixels[:, :1] + edges, 0, votes.shape[1])
    rows = np.clip(pixels[:, 1:] + edges, 0, votes.shape[0])
    bins = np.minimum(orientation_deg // (180 / BINS), BINS - 1)
    histograms = np.empty((len(points), CELLS, CELLS, BINS))
    for index in range(BINS):
        integral = cv2.integral(votes * (bins == index), sdepth=cv2.CV_64F)
        histograms[..., index] = np.diff(
            np.diff(integral[rows[:, :, None], columns[:, None]], axis=1), axis=2
        )
    return histograms


def with_refined_peaks(histograms: Array) -> Array:
    """Raise each peak to the vertex of a parabola through three bins. The last axis is circular."""
    before, after = np.roll(histograms, 1, axis=-1), np.roll(histograms, -1, axis=-1)
    is_peak = (histograms > before) & (histograms > after)
    sharpness = np.where(is_peak, 2 * histograms - before - after, np.inf)
    return histograms + (after - before) ** 2 / (8 * sharpness)
