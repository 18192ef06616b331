"""What every correction offers, and what it is fitted to."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tilereg.arrays import Array, Points

_INVERSE_TOLERANCE_PX, _INVERSE_STEPS = 1e-7, 200
_STEEPEST = 0.75


@dataclass(frozen=True)
class Offsets:
    """Measurements: what the geometry puts at `at` was found at `at + shift`."""

    at: Points
    shift: Points
    weight: Array
    """1 / variance, in 1/px²."""

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Array) -> "Offsets":
        return Offsets(self.at[rows], self.shift[rows], self.weight[rows])

    def misfit(self, correction: "Correction") -> Points:
        return self.shift - correction.shift_at(self.at)

    def less(self, correction: "Correction") -> "Offsets":
        return Offsets(self.at, self.misfit(correction), self.weight)


class Correction(Protocol):
    """A continuous displacement of the whole plane."""

    @property
    def name(self) -> str: ...

    def shift_at(self, points: Points) -> Points:
        """Return each point's displacement. The points are finite."""

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with the name as "type"."""


class CannotFit(Exception):
    """The points are too few, or too badly placed, for this kind of correction."""


def corrected(correction: Correction, points: Points) -> Points:
    finite = np.isfinite(points).all(axis=1)
    if finite.all():
        return points + correction.shift_at(points)
    moved = np.full_like(points, np.nan)
    moved[finite] = points[finite] + correction.shift_at(points[finite])
    return moved


def uncorrected(correction: Correction, points: Points) -> Points:
    """Invert `corrected` by fixed-point iteration, which converges wherever `is_invertible` holds."""
    found = np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)
    active = np.flatnonzero(np.isfinite(found[:, 0]))
    for _ in range(_INVERSE_STEPS):
        if not len(active):
            break
        step = points[active] - found[active] - correction.shift_at(found[active])
        found[active] += step
        active = active[
            np.abs(step).max(axis=1) > _INVERSE_TOLERANCE_PX + 1e-14 * np.abs(found[active]).max(axis=1)
        ]
    found[active] = np.nan
    return found


def is_invertible(correction: Correction, points: Points) -> bool:
    """Whether the displacement changes more slowly than the position, at and around the points."""
    low, high = points.min(axis=0), points.max(axis=0)
    axes = np.linspace(low - (high - low) / 4, high + (high - low) / 4, 48).T
    probes = np.r_[points, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)]
    here = correction.shift_at(probes)
    slopes = np.concatenate([correction.shift_at(probes + step) - here for step in np.eye(2)], axis=1)
    return bool(np.linalg.norm(slopes, axis=1).max() < _STEEPEST)
