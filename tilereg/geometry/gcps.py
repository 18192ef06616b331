"""The geometry of an image that has ground control points, and no geotransform."""

from dataclasses import dataclass, field

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.base import Geometry, in_degrees, near_longitude
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.stored import ByType, Stored, as_tuples
from tilereg.geometry.window import Window

_TERMS = {1: 3, 2: 6, 3: 10}  # By degree.
_POWERS = np.array([(total - down, down) for total in range(4) for down in range(total + 1)])
_WORTHWHILE = 0.7  # A higher degree must shrink the leave-one-out error by this factor,
_NEGLIGIBLE_PX = 0.01  # and by this much more.
_INVERSE_STEPS = 50
_INVERSE_TOLERANCE_PX = 1e-6
_REACH = 1.2  # In half sizes from the image's centre. The polynomial is not extrapolated beyond it.


@dataclass(frozen=True)
class PolynomialGrid(Stored):
    """A grid whose pixels are displaced by a polynomial. The displacement is constant from just beyond the image."""

    name = "bent_grid"
    grid: ByType[Grid]
    coefficients: tuple[tuple[float, float], ...] = field(metadata={"alias": "bend"})
    """The displacement in pixels for each term 1, x, y, x², xy, …, with x and y from −1 to 1 over the image."""

    def __post_init__(self) -> None:
        if len(self.coefficients) not in _TERMS.values():
            raise ValueError(f"a polynomial of degree 1 to 3 cannot have {len(self.coefficients)} terms")

    @property
    def crs(self) -> str | None:
        return self.grid.crs

    @property
    def extent(self) -> Window:
        return self.grid.extent

    def to_ground(self, pixels: Points) -> Points:
        return self.grid.to_ground(pixels + self._displacement(pixels))

    def to_pixel(self, ground: Points) -> Points:
        pixels = undisplaced = self.grid.to_pixel(ground)
        for _ in range(_INVERSE_STEPS):
            before, pixels = pixels, undisplaced - self._displacement(pixels)
            unconverged = np.abs(pixels - before).max(axis=1) > _INVERSE_TOLERANCE_PX
            if not unconverged.any():
                break
        return np.where(unconverged[:, None], np.nan, pixels)

    def _displacement(self, pixels: Points) -> Points:
        return _terms(pixels, self.grid, len(self.coefficients)) @ np.array(self.coefficients)


def geometry_from_gcps(width: int, height: int, pixels: Points, ground: Points, crs: str | None) -> Geometry:
    """Fit the polynomial of degree 1 to 3 that best predicts each point from the others.

    Raises ValueError for points that do not span an area.
    """
    if not np.isfinite([pixels, ground]).all():
        raise ValueError("some are not numbers")
    if in_degrees(crs):
        ground = near_longitude(ground, ground[0, 0])
    if any(np.linalg.matrix_rank(points - points[0]) < 2 for points in (pixels, ground)):
        raise ValueError("they are fewer than three, or lie on one line")
    grid = Grid(width, height, fit_affine(pixels, ground), crs)
    residual_px = apply_affine(~grid.transform, ground) - pixels
    best: Geometry = grid
    least_px = np.inf
    for degree, count in _TERMS.items():
        design = _terms(pixels, grid, count)
        if len(pixels) < 1.5 * count or np.linalg.matrix_rank(design) < count:
            break
        inverse = np.linalg.pinv(design)
        coefficients = inverse @ residual_px
        # A point's leave-one-out error is its residual / (1 − its leverage).
        leverage = np.einsum("ij,ji->i", design, inverse)
        error_px = np.mean(
            np.hypot(*(residual_px - design @ coefficients).T) / np.maximum(1 - leverage, 1e-9)
        )
        if error_px < _WORTHWHILE * least_px - _NEGLIGIBLE_PX:
            least_px = error_px
            best = PolynomialGrid(grid, as_tuples(coefficients)) if degree > 1 else grid
    return best


def _terms(pixels: Points, grid: Grid, count: int) -> Array:
    unit = np.clip(2 * pixels / (grid.width, grid.height) - 1, -_REACH, _REACH)
    return np.prod(unit[:, None] ** _POWERS[:count], axis=2)
