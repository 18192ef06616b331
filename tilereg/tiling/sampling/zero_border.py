"""Zeros connected to the border are nodata even where no tag says so; zeros inside the image are data."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.window import Window

_NEAR_CELLS = 2


@dataclass(frozen=True)
class ZeroBorder:
    """A coarse map of the border, from which each window can trace it to the pixel without seeing the rest."""

    extent: Window
    cells: Window
    cell_px: int
    blank: Array
    """The cells that hold nothing but zeros, and are connected to the edge of `cells`."""

    @classmethod
    def traced(cls, extent: Window, cells: Window, cell_px: int, has_data: Array) -> Self:
        framed = np.pad(~has_data, 1, constant_values=True).astype(np.uint8)
        labels = cv2.connectedComponents(framed, connectivity=8)[1]
        return cls(extent, cells, cell_px, (labels == labels[0, 0])[1:-1, 1:-1])

    @classmethod
    def everywhere(cls, extent: Window, cells: Window, cell_px: int) -> Self:
        """A border that takes in every zero, for stripes that are too thin to be traced from the edge."""
        return cls(extent, cells, cell_px, np.ones(cells.shape, bool))

    def within(self, window: Window, zero: Array) -> Array:
        """Return which of the window's `zero` pixels belong to the border."""
        blank = self._blank_around(window)
        if not blank.any():
            return np.zeros_like(zero)
        near = cv2.dilate(blank.view(np.uint8), np.ones((2 * _NEAR_CELLS + 1,) * 2, np.uint8)).view(bool)
        seeds, near = (self._in_pixels(cells, window) for cells in (blank, near))
        # Zeros that leave the window close to the border join it out of sight. At the image's edge that
        # is always so, since the cells beyond it count as blank.
        for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            seeds[edge] |= near[edge]
        count, found = cv2.connectedComponents(zero.view(np.uint8), connectivity=4)
        labels = np.asarray(found, np.int32)
        connected = np.zeros(count, bool)
        connected[labels[seeds & zero]] = True
        return connected[labels]

    def _blank_around(self, window: Window) -> Array:
        around = window.reduced(self.cell_px).padded(_NEAR_CELLS)
        blank = np.ones(around.shape, bool)
        blank[(around & self.extent.reduced(self.cell_px)).within(around)] = False
        known = around & self.cells
        blank[known.within(around)] = self.blank[known.within(self.cells)]
        return blank

    def _in_pixels(self, cells: Array, window: Window) -> Array:
        covered = window.reduced(self.cell_px).padded(_NEAR_CELLS).enlarged(self.cell_px)
        return cells.repeat(self.cell_px, axis=0).repeat(self.cell_px, axis=1)[window.within(covered)]
