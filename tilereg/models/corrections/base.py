"""What every correction offers, and what it is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tilereg.arrays import Array, Points

_INVERSE_TOLERANCE_PX = 1e-7
_INVERSE_STEPS = 200  # Ample: each step shrinks the error by _MAX_SLOPE or better.
_MAX_SLOPE = 0.75  # At a slope of 1, a correction folds the image over.


@dataclass(frozen=True)
class Offsets:
    """Tie points as measurements: what the geometry puts at `at` was found at `at + shift`, in (n, 2) pixels."""

    at: Points
    shift: Points
    weight: Array
    """1 / variance, in 1/px²."""

    @classmethod
    def concatenate(cls, parts: list["Offsets"]) -> "Offsets":
        at = np.concatenate([part.at for part in parts])
        shift = np.concatenate([part.shift for part in parts])
        return cls(at, shift, np.concatenate([part.weight for part in parts]))

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Array) -> "Offsets":
        return Offsets(self.at[rows], self.shift[rows], self.weight[rows])

    def misfit(self, correction: "Correction") -> Points:
        """The (n, 2) residuals: the part of each shift that the correction leaves."""
        return self.shift - correction.shift_at(self.at)


class Correction(Protocol):
    """A continuous displacement of the whole plane."""

    @property
    def name(self) -> str: ...

    def shift_at(self, points: Points) -> Points:
        """Return the (n, 2) displacements of finite points, in pixels."""

    def to_dict(self) -> dict[str, Any]: ...


Fitter = Callable[[Offsets], Correction]


class CannotFit(Exception):
    """The points are too few, or too badly placed, for this kind of correction."""


def corrected(correction: Correction, points: Points) -> Points:
    """Displace the points. One that is not finite gives NaN."""
    finite = np.isfinite(points).all(axis=1)
    if finite.all():
        return points + correction.shift_at(points)
    moved = np.full_like(points, np.nan)
    moved[finite] = points[finite] + correction.shift_at(points[finite])
    return moved


def uncorrected(correction: Correction, points: Points) -> Points:
    """Invert `corrected` by fixed-point iteration, which converges wherever `is_invertible` holds."""
    found = np.full(points.shape, np.nan)
    active = np.flatnonzero(np.isfinite(points[:, 0]) & np.isfinite(points[:, 1]))
    wanted = guess = points[active].astype(float, copy=False)
    limit_px = _INVERSE_TOLERANCE_PX + 1e-14 * np.hypot(*wanted.T)[:, None]  # Far out, rounding takes more.
    for _ in range(_INVERSE_STEPS):
        if not len(active):
            break
        before, guess = guess, wanted - correction.shift_at(guess)
        moving = np.abs(guess - before) > limit_px
        if not (left := moving[:, 0] | moving[:, 1]).all():
            found[active] = guess
            active, wanted, guess, limit_px = active[left], wanted[left], guess[left], limit_px[left]
    found[active] = np.nan
    return found


def is_invertible(correction: Correction, points: Points) -> bool:
    """Whether the displacement changes more slowly than the position, at and around the points."""
    low, high = points.min(axis=0), points.max(axis=0)
    axes = np.linspace(low - (high - low) / 4, high + (high - low) / 4, 48).T
    probes = np.r_[points, np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)]
    here = correction.shift_at(probes)
    slopes = np.concatenate([correction.shift_at(probes + step) - here for step in np.eye(2)], axis=1)
    return bool(np.linalg.norm(slopes, axis=1).max() < _MAX_SLOPE)
