"""The error of a fitted field: its posterior's, and what the posterior cannot know."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Points
from tilereg.models.field.cells import Cells, Field, Lattice, smoothed

# These four were calibrated on known distortions, and on disjoint pairs of bands of real scenes.
_FLOOR_PX = 0.025  # Interpolation, and the bands' own misalignment.
_SHARED_SCATTER = 0.11  # Where two sensors see unlike edges, all patches share this part of their scatter.
_DRIFT_PX2_A_CELL = 0.001  # Unseen ground may drift from the field, even from one that is a pure shift.
_EXTRAPOLATION = (
    1.5  # The posterior takes its spectrum for certain, which matters most where nothing was seen.
)

_SCATTER_CELLS = 6  # The σ of the neighbourhood over which the patches' scatter is taken.
_DISAGREEMENT_CELLS = 1.2  # The σ of the neighbourhood whose residuals are pooled.
_DISAGREEMENT_CHI_SQUARED = 30  # Pooled noise stays below this.
_CONTENT_CHANCE = 2  # Times its mean, which the squared distance between two halves seldom passes by chance.


@dataclass(frozen=True)
class ErrorMap:
    """The expected radial error of a correction, in pixels of the grid, in the correction's space."""

    lattice: Lattice
    error_px: Array

    def at(self, points: Points) -> Array:
        """NaN for a point that is not finite."""
        indices = self.lattice.indices(np.nan_to_num(points))
        found = ndimage.map_coordinates(self.error_px, indices, order=1, mode="nearest")
        return np.where(np.isfinite(points).all(axis=1), found, np.nan)


def squared_error(cells: Cells, field: Field, used: Array) -> Array:
    """Return each cell's expected squared radial error, in matched pixels. `used` marks what was fitted."""
    unseen_cells = np.maximum(ndimage.distance_transform_edt(~used) - 1, 0)
    cells = cells.weighted(1 / field.noise)
    fitted = cells.weighted(used * cells.robust_weights(field.shift))
    shared = np.maximum(_SHARED_SCATTER**2 * _squared_scatter(fitted), _content_bias(fitted, field))
    return (
        field.variance * _EXTRAPOLATION ** np.minimum(2 * unseen_cells, 2)
        + _FLOOR_PX**2
        + shared
        + _disagreement(cells, field)
        + _DRIFT_PX2_A_CELL * unseen_cells
    )


def _squared_scatter(cells: Cells) -> Array:
    """The variance of one observation, nearby; where there is none nearby, over the whole lattice."""
    seen = cells.observed.astype(float)
    count, total = (
        smoothed(one, _SCATTER_CELLS) + 0.05 * one.sum() / seen.sum() for one in (seen, cells.weight)
    )
    return count / total


def _content_bias(cells: Cells, field: Field) -> float:
    """The squared distance between where strong and where faint structure put the ground, beyond chance.

    Buildings lean and shores move, so the answer can depend on what is matched. That is an error over the
    whole scene, which no number of patches averages away.
    """
    seen, pull = cells.observed, cells.pull(field.shift)
    strong = cells.weight * smoothed(seen.astype(float), 2) > smoothed(cells.weight, 2)
    halves = seen & strong, seen & ~strong
    if not all(half.any() for half in halves):
        return 0.0
    covariances = [np.linalg.inv(cells.precision[half].sum(axis=0)) for half in halves]
    first, second = (one @ pull[half].sum(axis=0) for one, half in zip(covariances, halves, strict=True))
    chance = _CONTENT_CHANCE * np.trace(covariances[0] + covariances[1])
    # The field lies between the two.
    return max(float(np.sum((first - second) ** 2) - chance), 0.0) / 2


def _disagreement(cells: Cells, field: Field) -> Array:
    """The squared offset, beyond chance, on which neighbouring observations agree but which was not followed."""
    squared = np.sum(cells.pooled_residual(field.shift, _DISAGREEMENT_CELLS) ** 2, axis=-1)
    # A Gaussian window averages about 4πσ² cells.
    information = 4 * np.pi * _DISAGREEMENT_CELLS**2 * smoothed(cells.weight, _DISAGREEMENT_CELLS)
    return (
        np.maximum(squared - _DISAGREEMENT_CHI_SQUARED / np.maximum(information, 1e-12), 0) * cells.observed
    )
