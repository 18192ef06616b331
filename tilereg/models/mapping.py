"""Mappings: for a pixel of the grid, where the same ground lies in the image."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from affine import Affine

from tilereg.arrays import Array, Points
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import PointMap, Window, overlap
from tilereg.models.corrections.affine import ShiftCorrection
from tilereg.models.corrections.base import Correction, Offsets, corrected, uncorrected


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
    relief: RawGeometry | None = None
    """For a map-projected image that was never terrain-corrected: its geometry with the lean that was found."""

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
            offsets = nominal.offsets(grid_px, image_px, np.ones(len(grid_px)))
            if np.isfinite(offsets.at).all():
                return nominal.with_correction(ShiftCorrection.fit(offsets))
        return cls(grid, image, frame, ShiftCorrection(), by_frame=True)

    @property
    def base_mapping(self) -> Self:
        """The mapping whose geometry leads from the grid to the registered image: here, this one."""
        return self

    @property
    def raw(self) -> RawGeometry | None:
        """The sensor model and terrain through which the mapping leads, if any."""
        return self.image if isinstance(self.image, RawGeometry) and not self.by_frame else None

    @property
    def over_terrain(self) -> RawGeometry | None:
        """The geometry, if it depends on the ground's height."""
        return self.relief or self.raw

    @property
    def is_identity(self) -> bool:
        return (
            self.grid == self.image
            and self.frame == Affine.identity()
            and self.correction == ShiftCorrection()
            and not self.relief
        )

    def with_correction(self, correction: Correction) -> Self:
        return replace(self, correction=correction)

    def in_frame(self, grid_px: Points) -> Points:
        """Where the geometry alone puts a grid pixel, in the space of the correction."""
        if self.by_frame:
            return grid_px
        return apply_affine(~self.frame, Link(self.grid, self.relief or self.image)(grid_px))

    def from_frame(self, points: Points) -> Points:
        return apply_affine(self.frame, points)

    def offsets(self, grid_px: Points, image_px: Points, weight: Array) -> Offsets:
        """What the correction must be, for these pixels of the grid to map to these of the image."""
        at = self.in_frame(grid_px)
        return Offsets(at, apply_affine(~self.frame, image_px) - at, weight)

    def adjusted(self, nominal_px: Points) -> Points:
        """Correct image positions that the geometry alone gave. Unlike the terrain, this is smooth."""
        return self.from_frame(corrected(self.correction, apply_affine(~self.frame, nominal_px)))

    def to_image(self, grid_px: Points) -> Points:
        return self.from_frame(corrected(self.correction, self.in_frame(grid_px)))

    def to_grid(self, image_px: Points) -> Points:
        nominal = uncorrected(self.correction, apply_affine(~self.frame, image_px))
        if self.by_frame:
            return nominal
        return Link(self.relief or self.image, self.grid)(self.from_frame(nominal))

    def footprint(self) -> Window:
        """The part of the grid that the image covers."""
        return overlap(self.grid.extent, self.image.extent, self.to_image, self.to_grid)


@dataclass(frozen=True)
class TransferredMapping:
    """A fitted mapping, used with another grid or for another raster than it was fitted with."""

    mapping: Mapping
    """From the grid to the registered image."""
    onward: Link
    """From the registered image to the raster that is sampled."""
    frame: Affine
    """The affine transform nearest to `to_image`, apart from the correction."""
    base_mapping: Mapping
    """The geometry of `mapping`, with a frame that suits this grid."""

    @classmethod
    def through(cls, mapping: Mapping, onward: Link, region: Window) -> Self:
        """For another raster of the same product, such as a band with larger pixels."""
        frame = _nearest_affine(lambda points: onward(mapping.from_frame(points)), region)
        return cls(mapping, onward, mapping.frame if onward.source == onward.target else frame, mapping)

    @classmethod
    def onto(cls, grid: Grid, mapping: Mapping, region: Window) -> Self:
        """For another grid. The correction acts in the image's own space, so it holds whatever the grid."""
        nominal = replace(Mapping.nominal(grid, mapping.image, region), relief=mapping.relief)
        regridded = replace(mapping, grid=grid, by_frame=False)
        return cls(regridded, Link(mapping.image, mapping.image), nominal.frame, nominal)

    @property
    def grid(self) -> Grid:
        return self.mapping.grid

    @property
    def image(self) -> Geometry:
        return self.onward.target

    def adjusted(self, nominal_px: Points) -> Points:
        return self.onward(self.mapping.adjusted(nominal_px))

    def to_image(self, grid_px: Points) -> Points:
        return self.onward(self.mapping.to_image(grid_px))

    def to_grid(self, image_px: Points) -> Points:
        return self.mapping.to_grid(self.onward.inverse(image_px))


Placement: TypeAlias = Mapping | TransferredMapping
"""What the sampler takes."""


@dataclass(frozen=True)
class Model:
    """A registration's result, as `model.json` holds it."""

    reference: Geometry
    mapping: Mapping
    """From the output's grid to the moving image."""
    footprint: Window
    """The part of that grid which the output covers."""

    def to_moving(self, reference_px: Points) -> Points:
        return self.mapping.to_image(Link(self.reference, self.mapping.grid)(reference_px))

    def to_reference(self, moving_px: Points) -> Points:
        return Link(self.mapping.grid, self.reference)(self.mapping.to_grid(moving_px))


def image_px_per_grid_px(placement: Placement) -> tuple[float, float]:
    """How many of the image's columns, and how many of its rows, one grid pixel spans."""
    a, b, _, d, e, _ = placement.frame[:6]
    return float(np.hypot(a, b)), float(np.hypot(d, e))


def _nearest_affine(function: PointMap, region: Window) -> Affine:
    points = region.lattice(33)
    mapped = function(points)
    finite = np.isfinite(mapped).all(axis=1)
    return fit_affine(points[finite], mapped[finite]) if finite.sum() >= 3 else Affine.identity()
