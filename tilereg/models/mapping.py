"""The answer to the one question: for this pixel of the grid, where is the same ground in the image?"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from affine import Affine

from tilereg.arrays import Points
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import PointMap, Window, overlap
from tilereg.models.corrections.affine import ShiftCorrection
from tilereg.models.corrections.base import Correction, Offsets, corrected, uncorrected


class Placement(Protocol):
    """What the sampler needs to know of an image's place on a grid."""

    @property
    def grid(self) -> Grid: ...

    @property
    def image(self) -> Geometry: ...

    @property
    def frame(self) -> Affine:
        """The affine transform nearest to `to_image`, apart from the correction."""

    @property
    def first_leg(self) -> "Mapping":
        """The first part of the way, which may lead over terrain."""

    def adjusted(self, nominal_px: Points) -> Points:
        """The rest of the way, from where that mapping's geometry alone puts a grid pixel. It is smooth."""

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
    by_frame: bool = False
    """Whether the frame stands in for the image's geometry, which is missing or far off."""

    @classmethod
    def nominal(cls, grid: Grid, image: Geometry, region: Window) -> Self:
        """The mapping by geometry alone, with a frame that suits `region` of the grid."""
        flat = image.level() if isinstance(image, RawGeometry) else image
        frame = Affine.identity() if grid == image else _nearest_affine(Link(grid, flat), region)
        return cls(grid, image, frame, ShiftCorrection())

    @classmethod
    def through_points(cls, grid: Grid, image: Geometry, grid_px: Points, image_px: Points) -> Self:
        """The mapping that pairs these points. A raw scene keeps its sensor model, for the sake of relief."""
        frame = fit_affine(grid_px, image_px)
        if isinstance(image, RawGeometry) and grid.crs:
            nominal = cls(grid, image, frame, ShiftCorrection())
            at = nominal.in_frame(grid_px)
            offsets = Offsets(at, apply_affine(~frame, image_px) - at, np.ones(len(at)))
            if np.isfinite(at).all():
                return nominal.with_correction(ShiftCorrection.fit(offsets))
        return cls(grid, image, frame, ShiftCorrection(), by_frame=True)

    @property
    def first_leg(self) -> Self:
        return self

    @property
    def raw(self) -> RawGeometry | None:
        """The sensor model and terrain through which the mapping leads, if any."""
        return self.image if isinstance(self.image, RawGeometry) and not self.by_frame else None

    @property
    def is_identity(self) -> bool:
        return (
            self.grid == self.image
            and self.frame == Affine.identity()
            and self.correction == ShiftCorrection()
        )

    def with_correction(self, correction: Correction) -> Self:
        return replace(self, correction=correction)

    def in_frame(self, grid_px: Points) -> Points:
        """Where the geometry alone puts a grid pixel, in the space of the correction."""
        return grid_px if self.by_frame else apply_affine(~self.frame, Link(self.grid, self.image)(grid_px))

    def from_frame(self, points: Points) -> Points:
        return apply_affine(self.frame, points)

    def adjusted(self, nominal_px: Points) -> Points:
        return self.from_frame(corrected(self.correction, apply_affine(~self.frame, nominal_px)))

    def to_image(self, grid_px: Points) -> Points:
        return self.from_frame(corrected(self.correction, self.in_frame(grid_px)))

    def to_grid(self, image_px: Points) -> Points:
        nominal = uncorrected(self.correction, apply_affine(~self.frame, image_px))
        return nominal if self.by_frame else Link(self.image, self.grid)(self.from_frame(nominal))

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

    @property
    def first_leg(self) -> Mapping:
        return self.mapping

    def adjusted(self, nominal_px: Points) -> Points:
        return self.onward(self.mapping.adjusted(nominal_px))

    def to_image(self, grid_px: Points) -> Points:
        return self.onward(self.mapping.to_image(grid_px))

    def to_grid(self, image_px: Points) -> Points:
        return self.mapping.to_grid(self.onward.inverse(image_px))


def _nearest_affine(function: PointMap, region: Window) -> Affine:
    points = region.lattice(33)
    landed = function(points)
    found = np.isfinite(landed).all(axis=1)
    return fit_affine(points[found], landed[found]) if found.sum() >= 3 else Affine.identity()


@dataclass(frozen=True)
class Regridded:
    """A `Placement`. The correction acts in the image's own space, so it holds whatever the grid."""

    first_leg: Mapping
    """From the new grid, by geometry alone."""
    corrected: Mapping

    @classmethod
    def onto(cls, grid: Grid, corrected: Mapping, region: Window) -> Self:
        return cls(Mapping.nominal(grid, corrected.image, region), corrected)

    @property
    def grid(self) -> Grid:
        return self.first_leg.grid

    @property
    def image(self) -> Geometry:
        return self.first_leg.image

    @property
    def frame(self) -> Affine:
        return self.first_leg.frame

    def adjusted(self, nominal_px: Points) -> Points:
        return self.corrected.adjusted(nominal_px)

    def to_image(self, grid_px: Points) -> Points:
        return self.adjusted(Link(self.grid, self.image)(grid_px))


@dataclass(frozen=True)
class Model:
    reference: Geometry
    mapping: Mapping
    """From the output's grid to the moving image."""
    footprint: Window
    """The part of that grid which the output covers."""

    def to_moving(self, reference_px: Points) -> Points:
        return self.mapping.to_image(Link(self.reference, self.mapping.grid)(reference_px))

    def to_reference(self, moving_px: Points) -> Points:
        return Link(self.mapping.grid, self.reference)(self.mapping.to_grid(moving_px))
