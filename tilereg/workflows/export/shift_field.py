"""A model's shifts as a dense raster, one task a tile. No pixel of an image is read."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from tilereg.arrays import Points
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, is_plain_picture, share_ground
from tilereg.geometry.window import Window
from tilereg.io.exports.shift_field import shifts_content
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.cog import BLOCK_PX
from tilereg.io.results.rasters import OutputRaster, RasterTile
from tilereg.models.mapping import Mapping, Model
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.output.writing import Tiles, as_data_array, write_cogs
from tilereg.workflows.pair.refinement import Uncertainty

if TYPE_CHECKING:
    import xarray as xr

MOST_LOSS_PX = 0.02  # What bilinear reading may lose of the model's detail.
_PROBED_SHARE = 0.75  # The probes miss the very worst place, so they must stay within this share of that.
_PROBES_A_SIDE = 64
_CELL_SIZES_PX = (8, 4, 2, 1)
_MOST_CELLS = 4096  # A side. It bounds a band to 64 MB before compression.
_STEPS_A_PIXEL = 1024  # Shifts are rounded to these, so that they compress.


def have_shifts(reference: Geometry, moving: Geometry) -> bool:
    """Whether the two lie on each other as they come: by their georeferencing, or as two plain pictures."""
    return share_ground(reference, moving) or (is_plain_picture(reference) and is_plain_picture(moving))


def shifts_at(mapping: Mapping, grid_px: Points) -> Points:
    """Where the image's own georeferencing puts the ground of (n, 2) grid pixels, less those pixels.

    It is NaN for ground that the image does not show.
    """
    image_px = mapping.to_image(grid_px)
    shown, shifts = mapping.image.extent.contains(image_px), np.full(grid_px.shape, np.nan)
    shifts[shown] = Link(mapping.image, mapping.grid)(image_px[shown]) - grid_px[shown]
    return shifts


@dataclass(frozen=True)
class ShiftField:
    mapping: Mapping
    cells: Window
    """The raster's place on the mapping's grid, in cells of `cell_px`."""
    cell_px: int
    loss_px: float
    """The most that bilinear reading was found to lose."""
    uncertainty: Uncertainty | None
    """For a third band."""

    @classmethod
    def of(cls, model: Model, uncertainty: Uncertainty | None = None) -> Self:
        """With the largest cells that keep the model's detail, unless they would be too many."""
        mapping, footprint = model.mapping, model.footprint
        if not have_shifts(mapping.grid, mapping.image):
            raise InputError(
                "only one of the images is georeferenced, so there is no shift between them to map"
            )
        least_px = math.ceil(max(footprint.shape) / (_MOST_CELLS - 1))
        for cell_px in dict.fromkeys(max(size_px, least_px) for size_px in _CELL_SIZES_PX):
            loss_px = _bilinear_loss_px(mapping, footprint, cell_px)
            if loss_px <= _PROBED_SHARE * MOST_LOSS_PX:
                break
        return cls(mapping, footprint.reduced(cell_px), cell_px, loss_px, uncertainty)

    @property
    def grid(self) -> Grid:
        return self.mapping.grid.part(self.cells, self.cell_px)

    @property
    def content(self) -> RasterContent:
        return shifts_content(with_uncertainty=self.uncertainty is not None)

    def write_cog(self, path: Path, runner: Runner, stage: str) -> None:
        write_cogs([OutputRaster(path, self.grid, self.content)], self._tiles(), runner, stage)

    def lazy(self) -> "xr.DataArray":
        return as_data_array(self.grid, self.content, self._tiles())

    def _tiles(self) -> Tiles:
        field = shared(self)
        return Tiles(BLOCK_PX, list(self.grid.extent.split(BLOCK_PX)), lambda tile: task(_tile, field, tile))


def _tile(field: ShiftField, tile: Window) -> RasterTile:
    rows, columns = np.indices(tile.shape).reshape(2, -1)
    centres = (np.c_[columns, rows] + tile.origin + field.cells.origin + 0.5) * field.cell_px
    bands = np.rint(shifts_at(field.mapping, centres).T * _STEPS_A_PIXEL) / _STEPS_A_PIXEL
    if field.uncertainty:
        error_px = field.uncertainty.at(field.mapping.grid.to_ground(centres))
        bands = np.vstack([bands, np.where(np.isfinite(bands[0]), error_px, np.nan)])
    return RasterTile(tile, bands.astype(np.float32).reshape(-1, *tile.shape), None)


def _bilinear_loss_px(mapping: Mapping, footprint: Window, cell_px: int) -> float:
    """The furthest that the shift halfway between samples `cell_px` apart lies from their mean, at probes."""
    steps = np.indices((3, 3)).reshape(2, -1).T * cell_px / 2
    probes = footprint.lattice(_PROBES_A_SIDE)[:, None] + steps
    shifts = shifts_at(mapping, probes.reshape(-1, 2)).reshape(-1, 3, 3, 2)
    weights = np.array([(1, 0), (0.5, 0.5), (0, 1)])
    interpolated = np.einsum("ia,jb,nabk->nijk", weights, weights, shifts[:, ::2, ::2])
    lost_px = np.linalg.norm(interpolated - shifts, axis=-1)
    return float(lost_px[np.isfinite(lost_px)].max(initial=0))
