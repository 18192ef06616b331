"""Rational polynomial coefficients, in the RPC00B order of terms."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.ellipsoid import wrap_degrees
from tilereg.geometry.stored import Stored

TERM_COUNT = 20

# Each term after 1, L, P and H is the product of two earlier ones.
_FACTORS = (
    *((1, 2), (1, 3), (2, 3), (1, 1), (2, 2), (3, 3)),
    *((4, 3), (7, 1), (8, 1), (9, 1), (7, 2), (8, 2), (9, 2), (7, 3), (8, 3), (9, 3)),
)
# An RPC holds out to twice its normalised domain, or this far beyond the image if that is more.
_REACH_PX = 5000
# How far it may depart from its tangent, as a share of the distance from the centre. A real image
# bends far less than this, and a polynomial that turns back towards the image bends more.
_MAX_NONLINEARITY = 0.3
_NEWTON_STEPS = 12
_TOLERANCE_PX = 1e-6


def cubic_terms(normalised: Array) -> Array:
    """Return the (20, n) monomials of (3, n) normalised longitude, latitude and height."""
    terms = np.empty((TERM_COUNT, normalised.shape[1]))
    terms[0], terms[1:4] = 1, normalised
    for row, (first, second) in enumerate(_FACTORS, start=4):
        np.multiply(terms[first], terms[second], out=terms[row])
    return terms


@dataclass(frozen=True)
class Rpc(Stored):
    """A `Sensor` given by an RPC.

    The fields are as in an RPC file, where (0, 0) is the centre of the first pixel. The methods take
    and return GDAL's positions, which are half a pixel larger.
    """

    name = "rpc"
    column_offset: float
    row_offset: float
    lon_offset: float
    lat_offset: float
    height_offset_m: float
    column_scale: float
    row_scale: float
    lon_scale: float
    lat_scale: float
    height_scale_m: float
    column_numerator: tuple[float, ...]
    column_denominator: tuple[float, ...]
    row_numerator: tuple[float, ...]
    row_denominator: tuple[float, ...]
    side_looking_radar: bool = False

    def __post_init__(self) -> None:
        if any(len(polynomial) != TERM_COUNT for polynomial in self._polynomials):
            raise ValueError(f"each polynomial of an RPC needs {TERM_COUNT} coefficients")
        scales = np.r_[self._image_scale.ravel(), self.lon_scale, self.lat_scale, self.height_scale_m]
        offsets = self.column_offset, self.row_offset, self.lon_offset, self.lat_offset, self.height_offset_m
        if not np.isfinite(np.r_[scales, offsets, np.ravel(self._polynomials)]).all():
            raise ValueError("the RPC has a value that is not finite")
        if not (scales.all() and self.column_denominator[0] and self.row_denominator[0]):
            raise ValueError("the RPC has a scale or a denominator of zero")
        if abs(self.lat_offset) > 90:
            raise ValueError(f"the RPC's latitude of {self.lat_offset} is not on Earth")
        if np.linalg.matrix_rank(self._tangent()[1][:, :2]) < 2:
            raise ValueError("the RPC maps the ground onto a line")

    @property
    def height_range_m(self) -> tuple[float, float]:
        """The heights that the RPC was made for."""
        reach_m = abs(self.height_scale_m)
        return self.height_offset_m - reach_m, self.height_offset_m + reach_m

    def normalise(self, lon_lat: Points, height_m: Array | float) -> Array:
        """Return (3, n) longitude, latitude and height, which span [-1, 1] over the RPC's domain."""
        normalised = np.empty((3, len(lon_lat)))
        normalised[0] = wrap_degrees(lon_lat[:, 0] - self.lon_offset) / self.lon_scale
        normalised[1] = (lon_lat[:, 1] - self.lat_offset) / self.lat_scale
        normalised[2] = (height_m - self.height_offset_m) / self.height_scale_m
        return normalised

    def to_pixel(self, lon_lat: Points, height_m: Array | float) -> Points:
        with np.errstate(all="ignore"):
            ground = self.normalise(lon_lat, height_m)
            pixels = self._project(ground)
            pixels[:, ~self._is_valid(ground, pixels)] = np.nan
        return np.ascontiguousarray(pixels.T)

    def to_ground(self, pixels: Points, height_m: Array | float) -> Points:
        wanted = np.asarray(pixels, float).T
        centre_px, slopes = self._tangent()
        with np.errstate(all="ignore"):
            ground = self.normalise(np.zeros((len(pixels), 2)), height_m)
            ground[:2] = np.linalg.inv(slopes[:, :2]) @ (wanted - centre_px - slopes[:, 2:] * ground[2])
            unsolved = np.arange(len(pixels))
            for _ in range(_NEWTON_STEPS):
                found = self._project(ground[:, unsolved])
                residual = wanted[:, unsolved] - found
                unconverged = np.abs(residual).max(axis=0) > _TOLERANCE_PX
                unsolved = unsolved[unconverged]
                if not unsolved.size:
                    break
                found, residual = found[:, unconverged], residual[:, unconverged]
                ground[:2, unsolved] += self._newton_step(ground[:, unsolved], found, residual)
            ground[:, unsolved] = np.nan
            ground[:, ~self._is_valid(ground, wanted)] = np.nan
        lon = wrap_degrees(ground[0] * self.lon_scale + self.lon_offset)
        return np.column_stack([lon, ground[1] * self.lat_scale + self.lat_offset])

    def shifted(self, columns: float, rows: float) -> Self:
        """Return the RPC that puts every ground point so many pixels further on."""
        column_offset, row_offset = float(self.column_offset + columns), float(self.row_offset + rows)
        return replace(self, column_offset=column_offset, row_offset=row_offset)

    @property
    def _polynomials(self) -> tuple[tuple[float, ...], ...]:
        return self.column_numerator, self.row_numerator, self.column_denominator, self.row_denominator

    @property
    def _image_scale(self) -> Array:
        return np.array([[self.column_scale], [self.row_scale]], float)

    def _project(self, ground: Array) -> Array:
        """Return the (2, n) pixel positions of (3, n) normalised points."""
        values = np.array(self._polynomials) @ cubic_terms(ground)
        offset = np.array([[self.column_offset], [self.row_offset]]) + 0.5
        return values[:2] / values[2:] * self._image_scale + offset

    def _tangent(self) -> tuple[Array, Array]:
        """Return the (2, 1) pixel position of the domain's centre, and the (2, 3) derivatives there."""
        numerators, denominators = np.split(np.array(self._polynomials)[:, :4], 2)
        crossed = numerators[:, 1:] * denominators[:, :1] - numerators[:, :1] * denominators[:, 1:]
        slopes = crossed / denominators[:, :1] ** 2
        return self._project(np.zeros((3, 1))), slopes * self._image_scale

    def _is_valid(self, ground: Array, pixels: Array) -> Array:
        """Tell where the polynomials still describe the sensor, rather than their own extrapolation."""
        centre_px, slopes = self._tangent()
        linear_px = slopes @ ground
        distance_px = np.abs(linear_px).max(axis=0)
        size_px = np.abs(self._image_scale).max()
        near = (np.abs(ground[:2]).max(axis=0) <= 2) | (distance_px <= size_px + _REACH_PX)
        nonlinear_px = np.abs(pixels - centre_px - linear_px).max(axis=0)
        return near & (nonlinear_px <= _MAX_NONLINEARITY * (distance_px + size_px / 10))

    def _newton_step(self, ground: Array, found: Array, residual: Array) -> Array:
        """Solve J · step = residual for (2, n) steps, with the Jacobian J = [[a, b], [c, d]] by differences."""
        delta = 1e-6
        a, c = (self._project(ground + np.array([[delta], [0], [0]])) - found) / delta
        b, d = (self._project(ground + np.array([[0], [delta], [0]])) - found) / delta
        columns, rows = residual
        return np.stack([d * columns - b * rows, a * rows - c * columns]) / (a * d - b * c)
