"""The tie points as figures need them, from the table, the views or both."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.matching.matches import Status
from tilereg.report.figures.binning import cell_means
from tilereg.report.views import Views

_CELLS_ACROSS = 26


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every point that was tried, in pixels of the grid."""

    area: Window
    at: Points
    status: Array
    """Indexes into `reasons`."""
    reasons: list[str]

    @classmethod
    def of(cls, tiepoints: pd.DataFrame | None, views: Views | None) -> Self | None:
        if tiepoints is not None and len(tiepoints):
            at = (
                views.candidates.source if views else tiepoints[["reference_col", "reference_row"]].to_numpy()
            )
            status, names = pd.factorize(tiepoints["status"])
            bounds = Window.around(at)
            area = views.area if views else bounds.padded(max(bounds.shape) // _CELLS_ACROSS + 1)
            return cls(area, at, status, list(map(str, names)))
        if views and len(views.candidates):
            reasons = [status.name.lower() for status in Status]
            return cls(views.area, views.candidates.source, views.candidates.status, reasons)
        return None

    def having(self, reason: str) -> Array:
        index = self.reasons.index(reason) if reason in self.reasons else -2
        return (self.status == index) & np.isfinite(self.at).all(axis=1)


@dataclass(frozen=True, eq=False)
class Kept:
    """The points that the model was fitted to. A measure that a point lacks is NaN."""

    at: Points
    shift_px: Points
    held_out_px: Array
    residual_px: Array
    height_m: Array
    cell_px: float
    """The side of a map's cells: few enough to read, and large enough to hold a point each."""

    @classmethod
    def of(cls, tiepoints: pd.DataFrame | None, candidates: Candidates | None) -> Self | None:
        if tiepoints is None or candidates is None or not (rows := candidates.having("kept")).any():
            return None
        names = ["shift_col", "shift_row", "held_out_px", "residual_px", "height_m"]
        values = tiepoints.reindex(columns=names).to_numpy(float)[rows]
        at, area = candidates.at[rows], candidates.area
        spacing_px = np.sqrt(area.width * area.height / len(rows))
        cell_px = max(max(area.shape) / _CELLS_ACROSS, 1.5 * spacing_px)
        return cls(at, values[:, :2], values[:, 2], values[:, 3], values[:, 4], cell_px)

    def shift_field(self) -> tuple[Points, Points]:
        """The mean position and the mean shift of each cell's points."""
        means = cell_means(self.at, np.c_[self.at, self.shift_px], self.cell_px)[1]
        return means[:, :2], means[:, 2:]
