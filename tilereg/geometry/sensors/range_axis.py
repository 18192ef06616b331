"""How a radar image's columns follow slant range. Here, column 0 is the centre of the first pixel."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.polynomial import polynomial

from tilereg.arrays import Array
from tilereg.geometry.stored import Stored, as_tuples

LIGHT_M_S = 299_792_458.0

# Ground-range polynomials are followed this far beyond the image, and their tangents from there on.
_TRUSTED_PX = 300
_INVERSE_DEGREE = 10
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class SlantRange(Stored):
    """Columns that are evenly spaced in slant range."""

    name = "slant_range"
    near_m: float
    spacing_m: float

    def __post_init__(self) -> None:
        if not (self.near_m > 0 and self.spacing_m > 0):
            raise ValueError("the near range and the range spacing must be positive")

    @classmethod
    def sampled_at(cls, near_m: float, rate_hz: float) -> Self:
        """Return the axis of echoes that were sampled at this rate."""
        return cls(near_m, LIGHT_M_S / (2 * rate_hz) if rate_hz else 0.0)

    def to_column(self, slant_m: Array, times_s: Array) -> Array:
        return (slant_m - self.near_m) / self.spacing_m

    def to_slant(self, columns: Array, times_s: Array) -> Array:
        return self.near_m + columns * self.spacing_m


@dataclass(frozen=True)
class GroundRange(Stored):
    """Columns that are evenly spaced in ground range.

    At each of `times_s`, ground range is a polynomial in (slant range - origin), in metres. Between
    those times the coefficients change linearly, as in SNAP. Outside `span_m`, which counts from the
    origin, the tangent stands in for the polynomial, so that the mapping never turns back.
    """

    name = "ground_range"
    spacing_m: float
    span_m: tuple[float, float]
    times_s: tuple[float, ...]
    slant_origins_m: tuple[float, ...]
    slant_to_ground: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        terms = np.array(self.slant_to_ground, float)
        if terms.ndim != 2 or not len(terms) == len(self.times_s) == len(self.slant_origins_m):
            raise ValueError("each ground-range polynomial needs one time and one origin")
        if not (np.diff(self.times_s) > 0).all():
            raise ValueError("the ground-range polynomials are not in order of time")
        ground_m = polynomial.polyval(np.linspace(*self.span_m, 32), terms.T)
        if not (self.spacing_m > 0 and (np.diff(ground_m) > 0).all()):
            raise ValueError("ground range does not grow with slant range")

    @classmethod
    def from_slant_to_ground(
        cls, spacing_m: float, width: int, times_s: Array, slant_origins_m: Array, terms: Array
    ) -> Self:
        """Take (times, degree + 1) coefficients as Sentinel-1 gives them."""
        middle = terms[len(terms) // 2]
        ends_m = np.array([-_TRUSTED_PX, width + _TRUSTED_PX]) * spacing_m
        span_m = np.zeros(2)
        with np.errstate(all="ignore"):
            for _ in range(2 * _NEWTON_STEPS):
                ground_m, slope = _value_and_slope(middle, span_m)
                span_m += (ends_m - ground_m) / slope
        return cls(spacing_m, *map(as_tuples, (span_m, times_s, slant_origins_m, terms)))

    @classmethod
    def from_ground_to_slant(cls, spacing_m: float, width: int, ground_origin_m: float, terms: Array) -> Self:
        """Invert one polynomial that gives slant range from ground range, as ICEYE's does."""
        ground_m = np.linspace(-_TRUSTED_PX, width + _TRUSTED_PX, 200) * spacing_m
        origin_m = float(polynomial.polyval(ground_origin_m, terms))
        slant_m = polynomial.polyval(ground_origin_m + ground_m, terms) - origin_m
        if not (np.diff(slant_m) > 0).all():
            raise ValueError("slant range does not grow with ground range")
        inverse = tuple(polynomial.polyfit(slant_m, ground_m, _INVERSE_DEGREE).tolist())
        return cls(spacing_m, (float(slant_m[0]), float(slant_m[-1])), (0.0,), (origin_m,), (inverse,))

    def to_column(self, slant_m: Array, times_s: Array) -> Array:
        origin_m, terms = self._polynomial_at(times_s)
        return self._ground_and_slope(terms, slant_m - origin_m)[0] / self.spacing_m

    def to_slant(self, columns: Array, times_s: Array) -> Array:
        origin_m, terms = self._polynomial_at(times_s)
        # The curve is concave, so Newton's steps from its near end never overshoot.
        offset_m = np.full(len(columns), self.span_m[0])
        for _ in range(_NEWTON_STEPS):
            ground_m, slope = self._ground_and_slope(terms, offset_m)
            offset_m += (columns * self.spacing_m - ground_m) / slope
        return origin_m + offset_m

    def _polynomial_at(self, times_s: Array) -> tuple[Array, list[Array]]:
        """Return the (n,) origins, and (n,) coefficients for each power."""
        terms = [np.interp(times_s, self.times_s, term) for term in np.transpose(self.slant_to_ground)]
        return np.interp(times_s, self.times_s, self.slant_origins_m), terms

    def _ground_and_slope(self, terms: list[Array], offset_m: Array) -> tuple[Array, Array]:
        within_m = np.clip(offset_m, *self.span_m)
        ground_m, slope = _value_and_slope(terms, within_m)
        return ground_m + slope * (offset_m - within_m), slope


RangeAxis: TypeAlias = SlantRange | GroundRange


def _value_and_slope(terms: Array | list[Array], x: Array) -> tuple[Array, Array]:
    value, slope = np.zeros_like(x), np.zeros_like(x)
    for term in terms[::-1]:
        slope *= x
        slope += value
        value *= x
        value += term
    return value, slope
