"""The geometry of a map-projected image."""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from affine import Affine
from pydantic import AfterValidator

from tilereg.arrays import Array, Points
from tilereg.geometry.base import Geometry, Link, in_degrees, near_longitude
from tilereg.geometry.stored import Stored, shaped
from tilereg.geometry.window import Window

_Geotransform = Annotated[Affine, shaped(6), AfterValidator(lambda terms: Affine.from_gdal(*terms.tolist()))]


@dataclass(frozen=True)
class Grid(Stored):
    """A size, a geotransform and a CRS. It holds no pixels."""

    name = "grid"
    width: int
    height: int
    transform: _Geotransform = field(metadata={"alias": "geotransform"})
    crs: str | None

    @property
    def extent(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def to_ground(self, pixels: Points) -> Points:
        return apply_affine(self.transform, pixels)

    def to_pixel(self, ground: Points) -> Points:
        if in_degrees(self.crs):
            centre_lon, _ = self.to_ground(np.array(self.extent.centre))
            ground = near_longitude(ground, centre_lon)
        return apply_affine(~self.transform, ground)

    def part(self, window: Window, pixel_size: float = 1) -> "Grid":
        """The grid of `window`, which counts pixels `pixel_size` times as large as this grid's."""
        a, b, _, d, e, _ = (value * pixel_size for value in self.transform[:6])
        x, y = self.to_ground(np.array([window.origin]) * float(pixel_size))[0].tolist()
        return Grid(window.width, window.height, Affine(a, b, x, d, e, y), self.crs)


def is_plain_picture(geometry: Geometry) -> bool:
    """Whether it is a plain picture's, without even a world file."""
    return isinstance(geometry, Grid) and geometry.crs is None and geometry.transform.is_identity


def share_ground(first: Geometry, second: Geometry) -> bool:
    """Whether georeferencing relates the two. Two world files without a CRS are taken to share one."""
    return (first.crs is None) == (second.crs is None) and not (
        is_plain_picture(first) or is_plain_picture(second)
    )


def link_by_size(source: Geometry, target: Geometry) -> Link | None:
    """Link two rasters that cover the same frame, or return None if their sizes are not in proportion."""
    ours, theirs = source.extent, target.extent
    if abs(theirs.width * ours.height - theirs.height * ours.width) > max(sum(ours.shape), sum(theirs.shape)):
        return None
    return Link(_unit_square(ours), _unit_square(theirs))


def _unit_square(size: Window) -> Grid:
    return Grid(size.width, size.height, Affine.scale(1 / size.width, 1 / size.height), None)


def apply_affine(transform: Affine, points: Points) -> Points:
    return np.stack(apply_affine_xy(transform, points[..., 0], points[..., 1]), axis=-1)


def apply_affine_xy(transform: Affine, x: Any, y: Any) -> tuple[Array, Array]:
    """affine's own `*` is being deprecated, and its `@` needs version 3."""
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


def fit_affine(source: Points, target: Points) -> Affine:
    """The least-squares affine transform from `source` to `target`."""
    centre = source.mean(axis=0)
    linear = np.linalg.lstsq(source - centre, target - target.mean(axis=0), rcond=None)[0].T
    return Affine(*np.c_[linear, target.mean(axis=0) - linear @ centre].ravel().tolist())
