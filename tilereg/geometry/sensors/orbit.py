"""A satellite's path over one scene, as polynomials in time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import polynomial

from tilereg.arrays import Array
from tilereg.geometry.stored import as_tuples

_MARGIN_S = 75.0  # State vectors further than this from the scene would only ask for a higher degree.
_FEWEST_VECTORS = 4  # For a cubic.
_WORST_FIT_M = 20.0  # Rounding explains no larger residual of a position,
_WORST_FIT_M_S = 1.0  # or of a velocity.


@dataclass(frozen=True)
class Orbit:
    """Earth-fixed x, y and z, each as coefficients of rising powers of (time - `centre_s`).

    Velocity has polynomials of its own: Sentinel-1's processor uses the annotated velocities, which
    are not quite the derivative of the annotated positions.
    """

    centre_s: float
    position_m: tuple[tuple[float, ...], ...]
    velocity_m_s: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        for terms in np.array(self.position_m, float), np.array(self.velocity_m_s, float):
            if terms.ndim != 2 or len(terms) != 3 or terms.shape[1] < 2 or not np.isfinite(terms).all():
                raise ValueError("an orbit needs three polynomials each for position and velocity")

    @classmethod
    def fit(cls, times_s: Array, states: Array, duration_s: float) -> Self:
        """Fit (n, 6) positions and velocities for a scene that lasts from time 0 to `duration_s`.

        A fit averages out the rounding of annotated vectors, where interpolation would follow it.
        """
        near = (times_s >= -_MARGIN_S) & (times_s <= duration_s + _MARGIN_S)
        times_s, states = times_s[near], states[near]
        count = len(np.unique(times_s))
        if count < _FEWEST_VECTORS or times_s.min() > 1 or times_s.max() < duration_s - 1:
            raise ValueError("the orbit's state vectors do not cover the time of the image")
        degree = min(count - 1, 5 if np.ptp(times_s) < 250 else 7)
        centre_s = duration_s / 2
        terms = polynomial.polyfit(times_s - centre_s, states, degree)
        residual = np.abs(polynomial.polyval(times_s - centre_s, terms) - states.T)
        if residual[:3].max() > _WORST_FIT_M or residual[3:].max() > _WORST_FIT_M_S:
            raise ValueError("the orbit's state vectors do not lie on a smooth path")
        return cls(centre_s, as_tuples(terms.T[:3]), as_tuples(terms.T[3:]))

    def state(self, times_s: Array) -> tuple[Array, Array]:
        """Return (3, n) positions and velocities."""
        since_s = times_s - self.centre_s
        return _horner(self.position_m, since_s), _horner(self.velocity_m_s, since_s)


def _horner(polynomials: tuple[tuple[float, ...], ...], x: Array) -> Array:
    # In place and an axis at a time, so that the work stays in the processor's cache.
    values = np.empty((len(polynomials), len(x)))
    for value, terms in zip(values, polynomials, strict=True):
        value[:] = terms[-1]
        for term in terms[-2::-1]:
            value *= x
            value += term
    return values
