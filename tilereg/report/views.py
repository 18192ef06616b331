"""The pixels and positions that a page shows. Pictures are (rows, columns) uint8, with 0 for no data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from tilereg.arrays import Array, Points
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.results.mosaic_reports import PairSummary
from tilereg.matching.matches import Matches


@dataclass(frozen=True)
class Place:
    """A small part of the grid that is worth a close look."""

    name: str
    window: Window
    error_px: float | None = None
    """The RMS of the errors by which it was chosen."""


@dataclass(frozen=True, eq=False)
class Chips:
    """A place at the finest resolution that was matched."""

    place: Place
    reference: Array
    before: Array
    """The moving image where the search started."""
    after: Array | None
    """The moving image, corrected. None after a refusal."""


@dataclass(frozen=True, eq=False)
class Support:
    """An even lattice over the ground that both images have data for."""

    ground: Points
    supported: Array
    """Whether a kept point is near each."""
    cell_px: tuple[float, float]


@dataclass(frozen=True, eq=False)
class LengthMap:
    """A length for each square cell of a lattice."""

    lengths_px: Array
    """(rows, columns); NaN where there is none."""
    origin: Points
    """The top left corner of the first cell."""
    cell_px: float


@dataclass(frozen=True, eq=False)
class Shifts:
    """(n, 2) shifts `at` (n, 2) positions, which a map gathers into square cells."""

    at: Points
    shift_px: Points
    cell_px: float
    """Large enough for a cell to hold a position."""

    @property
    def bounds(self) -> Window:
        return Window.around(self.at).padded(1)

    def cell_origin(self) -> Points:
        """The top left corner of the first cell."""
        return self.at.min(axis=0) - self.cell_px / 2

    def cell_means(self, values: Array) -> Array:
        """The mean of the finite (n,) `values` in each cell, as (rows, columns). NaN where there is none."""
        column, row = ((self.at - self.cell_origin()) / self.cell_px).astype(int).T
        shape, finite = (row.max() + 1, column.max() + 1), np.isfinite(values)
        cells = np.ravel_multi_index((row[finite], column[finite]), shape)
        counts = np.bincount(cells, minlength=shape[0] * shape[1])
        sums = np.bincount(cells, values[finite], minlength=len(counts))
        return (sums / np.where(counts, counts, np.nan)).reshape(shape)


@dataclass(frozen=True, eq=False)
class Views:
    """Positions are in pixels of the matching grid, which are the reference's unless that is a raw scene."""

    area: Window
    """What the maps show."""
    candidates: Matches
    """In the order of the tie point table."""
    chips: tuple[Chips, ...]
    support: Support | None
    overviews: tuple[Array, Array] | None
    """The reference and the moving image over `area`."""
    uncertainty: LengthMap | None = None
    """The estimated error over the output. None after a refusal."""
    misalignment: Shifts | None = None
    """Of a measurement: the model's shifts, over the ground that tie points support."""


@dataclass(frozen=True, eq=False)
class Seam:
    """Pictures of the same ground in the two scenes of an overlap."""

    overlap: PairSummary
    first: Array
    second: Array


@dataclass(frozen=True, eq=False)
class MosaicViews:
    """Positions are in pixels of `grid`."""

    grid: Grid
    area: Window
    outlines: dict[str, shapely.Polygon]
    """By the scenes' names."""
    references: Sequence[shapely.Polygon]
    overview: Array | None = None
    seams: Sequence[Seam] = ()
