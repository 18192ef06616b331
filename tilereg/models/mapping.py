"""The answer to the one question: for this pixel of the grid, where is the same ground in the image?"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from affine import Affine

from tilereg.arrays import Points
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.overlap import PointMap, overlap
from tilereg.geometry.window import Window
from tilereg.models.affine import ShiftCorrection
from tilereg.models.correction import Correction, corrected, uncorrected


class Placement(Protocol):
    """What the sampler needs to know of an image's place on a grid."""

    @property
    def grid(self) -> Grid: ...

    @property
    def image(self) -> Geometry: ...

    @property
    def frame(self) -> Affine:
        """The affine transform nearest to `to_image`, apart from the correction."""

    def to_image(self, grid_px: Points) -> Points: ...


def image_px_per_grid_px(placement: Placement) -> tuple[float, float]:
    """How many of the image's columns, and how many of its rows, one grid pixel spans."""
    a, b, _, d, e, _ = placement.frame[:6]
    return float(np.hypot(a, b)), float(np.hypot(d, e))


@dataclass(frozen=True)
class Mapping:
    """Geometry, then a correction: image pixel = frame(correction(frame⁻¹(geometry(grid pixel)))).

    A correction acts in the image's own space, since that is where a sensor's errors are simple. `frame`
    only turns and scales that space to resemble the grid, so that every offset is in grid pixels.
    """

    grid: Grid
    image: Geometry
    frame: Affine
    correction: Correction

    @classmethod
    def nominal(cls, grid: Grid, image: Geometry, region: Window) -> Self:
        """The mapping by geometry alone, with a frame that suits `region` of the grid."""
        frame = Affine.identity() if grid == image else _nearest_affine(Link(grid, image), region)
        return cls(grid, image, frame, ShiftCorrection())

    def with_correction(self, correction: Correction) -> Self:
        return replace(self, correction=correction)

    def in_frame(self, grid_px: Points) -> Points:
        """Where the geometry alone puts a grid pixel, in the space of the correction."""
        return apply_affine(~self.frame, Link(self.grid, self.image)(grid_px))

    def from_frame(self, points: Points) -> Points:
        return apply_affine(self.frame, points)

    def to_image(self, grid_px: Points) -> Points:
        return self.from_frame(corrected(self.correction, self.in_frame(grid_px)))

    def to_grid(self, image_px: Points) -> Points:
        nominal = uncorrected(self.correction, apply_affine(~self.frame, image_px))
        return Link(self.image, self.grid)(self.from_frame(nominal))

    def footprint(self) -> Window:
        """The part of the grid that the image covers."""
        return overlap(self.grid.extent, self.image.extent, self.to_image, self.to_grid)


@dataclass(frozen=True)
class Relayed:
    """A mapping carried on to another raster of the same product, such as a band with larger pixels."""

    mapping: Mapping
    onward: Link
    frame: Affine

    @classmethod
    def through(cls, mapping: Mapping, onward: Link, region: Window) -> Self:
        frame = _nearest_affine(lambda points: onward(mapping.from_frame(points)), region)
        return cls(mapping, onward, mapping.frame if onward.source == onward.target else frame)

    @property
    def grid(self) -> Grid:
        return self.mapping.grid

    @property
    def image(self) -> Geometry:
        return self.onward.target

    def to_image(self, grid_px: Points) -> Points:
        return self.onward(self.mapping.to_image(grid_px))

    def to_grid(self, image_px: Points) -> Points:
        return self.mapping.to_grid(self.onward.inverse(image_px))


def _nearest_affine(function: PointMap, region: Window) -> Affine:
    points = region.lattice(33)
    landed = function(points)
    found = np.isfinite(landed).all(axis=1)
    return fit_affine(points[found], landed[found]) if found.sum() >= 3 else Affine.identity()
