"""The tie points as figures need them, and their reduction to as many values as a figure can show."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.report.views import Shifts, Views

if TYPE_CHECKING:
    import pandas as pd

CELLS_ACROSS = 26  # More arrows than this across a map cannot be told apart.


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every point that was tried: (n, 2) positions in pixels of the grid, and each one's status by name."""

    area: Window
    at: Points
    status: Array

    @classmethod
    def of(cls, tiepoints: "pd.DataFrame | None", views: Views | None) -> Self | None:
        """A refusal has views but no table. Returns None if neither holds a point."""
        if tiepoints is not None and len(tiepoints):
            status = tiepoints["status"].to_numpy(object)
            if views:
                return cls(views.area, views.candidates.source, status)
            at = tiepoints[["reference_col", "reference_row"]].to_numpy()
            bounds = Window.around(at)
            return cls(bounds.padded(max(bounds.shape) // CELLS_ACROSS + 1), at, status)
        if views and len(views.candidates):
            return cls(views.area, views.candidates.source, views.candidates.status_names)
        return None


@dataclass(frozen=True, eq=False)
class KeptPoints(Shifts):
    """The n points that the model was fitted to. A measure that a point lacks is NaN."""

    held_out_px: Array
    residual_px: Array
    height_m: Array

    @classmethod
    def of(cls, tiepoints: "pd.DataFrame | None", candidates: Candidates | None) -> Self | None:
        if tiepoints is None or candidates is None:
            return None
        kept = (candidates.status == "kept") & np.isfinite(candidates.at).all(axis=1)
        if not kept.any():
            return None
        shift_px = tiepoints[["shift_col", "shift_row"]].to_numpy(float)[kept]
        measures = tiepoints.reindex(columns=["held_out_px", "residual_px", "height_m"]).to_numpy(float)
        held_out_px, residual_px, height_m = measures[kept].T
        area = candidates.area
        spacing_px = np.sqrt(area.width * area.height / len(kept))
        cell_px = max(max(area.shape) / CELLS_ACROSS, 1.5 * spacing_px)
        return cls(candidates.at[kept], shift_px, cell_px, held_out_px, residual_px, height_m)

    def coordinates(self) -> dict[str, Array]:
        """What charts set errors against, (n,) each, by the axis's label. Only a DEM gives heights."""
        heights = {"height (m)": self.height_m} if np.isfinite(self.height_m).any() else {}
        return {"column": self.at[:, 0], "row": self.at[:, 1]} | heights
