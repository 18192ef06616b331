"""The geometry of an image that is placed by a latitude and a longitude for each pixel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pyproj

from tilereg.arrays import Array, Points
from tilereg.caching import cached_property
from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.stored import Stored, as_tuples
from tilereg.geometry.window import Window

if TYPE_CHECKING:  # scipy is slow to import, and few runs have a swath.
    from scipy.interpolate import NdBSpline
    from scipy.spatial import KDTree

_DEGREE = 3
_MOST_SAMPLES = 257  # Along each side.
_INTERVALS = 1, 2, 4, 8, 16, 32, 64  # Of the spline along each side, tried in turn.
_LEAST_SAMPLES_AN_INTERVAL = 4
_WORTHWHILE = 0.7  # A finer spline must shrink the misfit by this factor.
_CLOSE_ENOUGH_PX = 0.01
_MOST_MISFIT_PX = 5.0  # MODIS' overlapping scans leave about 1.
_STIFFNESS = 1e-8  # Enough to bridge missing positions, and too little to bend the rest.
_STARTS_A_SIDE = 33
_INVERSE_STEPS = 20
_INVERSE_TOLERANCE_PX = 1e-6


@dataclass(frozen=True)
class Swath(Stored):
    """A bicubic spline from pixels to a local map projection. Beyond the image it runs on straight."""

    name = "swath"
    width: int
    height: int
    crs: str
    coefficients: tuple[tuple[tuple[float, float], ...], ...]
    """(across, down, 2), in metres, for knots that are evenly spaced over the image."""
    misfit_px: float
    """How far the given positions lie from the spline, RMS."""

    def __post_init__(self) -> None:
        if np.ndim(self.coefficients) != 3 or min(np.shape(self.coefficients)[:2]) <= _DEGREE:
            raise ValueError("a swath needs at least 4 × 4 coefficients")

    @classmethod
    def fit(cls, extent: Window, columns: Array, rows: Array, lon: Array, lat: Array) -> Self:
        """Fit (rows, columns) degrees, given at those pixel positions. Raises ValueError if they place no image."""
        with np.errstate(invalid="ignore"):
            known = (np.abs(lat) <= 90) & (np.abs(lon) <= 360) & ((lon != 0) | (lat != 0))
        if min(known.any(axis=0).sum(), known.any(axis=1).sum()) <= _DEGREE:
            raise ValueError("too few of them are valid")
        pixels = np.stack(np.meshgrid(columns, rows), axis=-1)[known]
        lon_lat = np.c_[lon[known], lat[known]].astype(float)
        crs = _local_crs(lon_lat[np.hypot(*(pixels - pixels.mean(axis=0)).T).argmin()])
        ground, best = reproject(lon_lat, WGS84, crs), None
        for intervals in _INTERVALS:
            counts = np.clip(np.array([len(columns), len(rows)]) // _LEAST_SAMPLES_AN_INTERVAL, 1, intervals)
            coefficients = as_tuples(_least_squares(extent, counts + _DEGREE, pixels, ground).round(4))
            misfit_px = cls(extent.width, extent.height, crs, coefficients, 0)._misfit_px(pixels, ground)
            if best is None or misfit_px < _WORTHWHILE * best.misfit_px:
                best = cls(extent.width, extent.height, crs, coefficients, round(misfit_px, 4))
            if misfit_px < _CLOSE_ENOUGH_PX:
                break
        if best is None or not best.misfit_px <= _MOST_MISFIT_PX or best._folds(pixels):
            raise ValueError(
                "they do not change smoothly from pixel to pixel, or they cover some ground twice"
            )
        return best

    @property
    def extent(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def to_ground(self, pixels: Points) -> Points:
        return self._with_slopes(pixels)[0]

    def to_pixel(self, ground: Points) -> Points:
        """Newton's method, from the nearest of a lattice of positions."""
        pixels = np.full(ground.shape, np.nan)
        unsettled = np.flatnonzero(np.isfinite(ground).all(axis=1))
        pixels[unsettled] = self.extent.lattice(_STARTS_A_SIDE)[self._starts.query(ground[unsettled])[1]]
        for _ in range(_INVERSE_STEPS):
            found, slopes = self._with_slopes(pixels[unsettled])
            step = _solve(slopes, ground[unsettled] - found)
            pixels[unsettled] += step
            unsettled = unsettled[np.abs(step).max(axis=1) > _INVERSE_TOLERANCE_PX]
            if not len(unsettled):
                break
        pixels[unsettled] = np.nan
        return pixels

    def _with_slopes(self, pixels: Points) -> tuple[Points, Array]:
        """The ground, and its (n, 2, 2) derivatives by column and by row."""
        inside = np.clip(np.nan_to_num(pixels), 0, (self.width, self.height))
        slopes = np.stack([self._spline(inside, nu=order) for order in ((1, 0), (0, 1))], axis=-1)
        return self._spline(inside) + np.einsum("nij,nj->ni", slopes, pixels - inside), slopes

    def _misfit_px(self, pixels: Points, ground: Points) -> float:
        found, slopes = self._with_slopes(pixels)
        return float(np.sqrt(2 * np.mean(_solve(slopes, ground - found) ** 2)))

    def _folds(self, pixels: Points) -> bool:
        areas = np.linalg.det(self._with_slopes(pixels)[1])
        return not ((areas > 0).all() or (areas < 0).all())

    @cached_property
    def _spline(self) -> "NdBSpline":
        from scipy.interpolate import NdBSpline

        coefficients = np.array(self.coefficients)
        return NdBSpline(_knots(self.extent, coefficients.shape[:2]), coefficients, _DEGREE)

    @cached_property
    def _starts(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.to_ground(self.extent.lattice(_STARTS_A_SIDE)))


def sampled_indexes(size: int) -> Array:
    """The columns, or rows, whose positions are enough to fit a swath."""
    return np.linspace(0, size - 1, min(size, _MOST_SAMPLES)).round().astype(int)


def _local_crs(lon_lat: Array) -> str:
    """Stereographic about the image's middle, so that neither a pole nor the antimeridian is a step."""
    lon, lat = lon_lat.round(2)
    return pyproj.CRS(proj="stere", lon_0=lon, lat_0=lat, datum="WGS84").to_wkt()


def _knots(extent: Window, counts: Array | tuple[int, ...]) -> tuple[Array, ...]:
    sides = zip((extent.width, extent.height), counts, strict=True)
    return tuple(np.arange(-_DEGREE, count + 1) * size / (count - _DEGREE) for size, count in sides)


def _least_squares(extent: Window, counts: Array, pixels: Points, ground: Points) -> Array:
    """Return (across, down, 2) coefficients. Their second differences are lightly penalised."""
    from scipy import sparse
    from scipy.interpolate import NdBSpline
    from scipy.sparse.linalg import spsolve

    design = NdBSpline.design_matrix(pixels, _knots(extent, counts), _DEGREE)
    design.resize(len(pixels), counts.prod())
    across, down = (sparse.csr_array(np.diff(np.eye(count), 2, axis=0)) for count in counts)
    bending = sparse.kronsum(down.T @ down, across.T @ across)
    normal = design.T @ design + _STIFFNESS * len(pixels) / counts.prod() * bending
    return spsolve(normal.tocsc(), design.T @ ground).reshape(*counts, 2)


def _solve(slopes: Array, offsets: Points) -> Points:
    """Turn offsets on the ground into pixels. Unlike NumPy's solver, it gives NaN where there is no answer."""
    (a, b), (c, d) = slopes.transpose(1, 2, 0)
    x, y = offsets.T
    areas = a * d - b * c
    return np.c_[d * x - b * y, a * y - c * x] / np.where(areas == 0, np.nan, areas)[:, None]
