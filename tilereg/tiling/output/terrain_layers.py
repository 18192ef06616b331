"""A radar scene's layover and shadow, and its local incidence angle, on the output's grid. No pixel is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry import lattice
from tilereg.geometry.base import Geometry
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.visibility import LAYOVER, SHADOW, RadarView
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.results.cog import BLOCK_PX
from tilereg.io.results.rasters import OutputRaster, RasterTile
from tilereg.models.mapping import Placement
from tilereg.tiling.execution.runner import Runner, shared, task
from tilereg.tiling.output.writing import Tiles, write_cogs
from tilereg.tiling.sampling.relief import ground_lattice, project_over_terrain

LAYER_FILES = "layover_shadow.tif", "local_incidence.tif"

_NO_CLASS = 255
_FLAGS = {"flag_masks": f"{LAYOVER} {SHADOW}", "flag_meanings": "layover shadow"}
_CLASSES = RasterContent(
    (Band(1, "layover_shadow", tags=_FLAGS, categorical=True),), np.dtype("uint8"), _NO_CLASS
)
_ANGLES = RasterContent((Band(1, "local_incidence", unit="degree"),), np.dtype("float32"), np.nan)
_FARTHEST_M = 16_000  # Where 5 km of relief lays ground over at Sentinel-1's steepest incidence, 18°.
_PROBES_A_SIDE = 192
_SPARE_SHARE = 1.2  # The probes miss the very peaks.
_LEAST_HALO_PX = 8
_MOST_HALO_CELLS = (
    320  # Beyond this, the terrain is sampled more coarsely than the output, to bound the memory.
)


def require_radar(geometry: Geometry | None, name: str) -> None:
    """`geometry` is the one through which the scene is placed."""
    if not (isinstance(geometry, RawGeometry) and geometry.sensor.side_looking_radar):
        raise InputError(
            f"setting terrain_layers: they need a raw SAR product over terrain, and {name} is not one"
        )


@dataclass(frozen=True)
class TerrainLayers:
    mapping: Placement
    window: Window
    """The output's place, in pixels of `pixel_size` grid pixels."""
    pixel_size: float = 1

    def __post_init__(self) -> None:
        require_radar(self.mapping.base_mapping.raw, "the model's scene")

    def write(self, paths: Sequence[Path], runner: Runner) -> None:
        """`paths` are in the order of `LAYER_FILES`."""
        grid, stage = self.mapping.grid.part(self.window, self.pixel_size), "Writing the terrain layers"
        rasters = [
            OutputRaster(path, grid, kind) for path, kind in zip(paths, (_CLASSES, _ANGLES), strict=True)
        ]
        layers = shared(self)
        tiles = Tiles(
            BLOCK_PX, list(grid.extent.split(BLOCK_PX)), lambda tile: task(_layer_tiles, layers, tile)
        )
        write_cogs(rasters, tiles, runner, stage)

    @property
    def _raw(self) -> RawGeometry:
        raw = self.mapping.base_mapping.raw
        assert raw is not None
        return raw

    def compute(self, window: Window) -> tuple[Array, Array]:
        """Return (rows, columns) classes and angles in degrees, which have no data where the image has no pixel."""
        classes, angles = (
            np.full(window.shape, _NO_CLASS, np.uint8),
            np.full(window.shape, np.nan, np.float32),
        )
        positions = project_over_terrain(self.mapping, self._raw, window, self.pixel_size, visible_only=False)
        if positions is None:
            return classes, angles
        columns, rows = positions.offsets + positions.origin[:, None, None]
        image = self.mapping.image.extent
        shown = (columns >= 0) & (columns < image.width) & (rows >= 0) & (rows < image.height)
        close = window.padded(1)
        if not shown.any() or (view := self._view(close, 1)) is None:
            return classes, angles
        angles[shown] = np.degrees(view.local_incidence()[window.within(close)][shown])
        classes[shown] = self._classes(window, view)[shown]
        return classes, angles

    def _classes(self, window: Window, close_view: RadarView) -> Array:
        halo_px = self._halo_px(window, close_view)
        stride = math.ceil(halo_px / _MOST_HALO_CELLS)
        around = window.padded(halo_px).reduced(stride)
        view = self._view(around, stride)
        if view is None:
            return close_view.classes()[1:-1, 1:-1]
        rows = np.arange(window.top, window.bottom) // stride - around.top
        columns = np.arange(window.left, window.right) // stride - around.left
        return view.classes()[np.ix_(rows, columns)]

    def _halo_px(self, window: Window, view: RadarView) -> int:
        """How far from the window there is ground so much higher or lower that it can hide a part of it."""
        farthest_m = min(np.ptp(self._raw.height_range_m) * view.reach_per_height, _FARTHEST_M)
        farthest_px = math.ceil(farthest_m / view.cell_m)
        # Nearer ground is probed more closely, since a smaller peak there can matter.
        return max(self._reach_px(window, view, farthest_px // share) for share in (1, 4))

    def _reach_px(self, window: Window, view: RadarView, within_px: int) -> int:
        """The halo that the ground within so many pixels calls for."""
        wide = window.padded(within_px)
        stride = math.ceil(max(wide.shape) / _PROBES_A_SIDE)
        cells = wide.reduced(stride)
        heights_m = self._terrain(cells, stride)[1]
        low_m, high_m = np.nanmin(view.heights_m), np.nanmax(view.heights_m)
        reach_px = (
            np.maximum(heights_m - low_m, high_m - heights_m)
            * view.reach_per_height
            * _SPARE_SHARE
            / view.cell_m
        )
        rows, columns = (
            axis * stride for axis in np.ogrid[cells.top : cells.bottom, cells.left : cells.right]
        )
        distance_px = np.maximum(
            np.maximum(window.left - columns - stride, columns - window.right),
            np.maximum(window.top - rows - stride, rows - window.bottom),
        )
        near = distance_px < reach_px
        return math.ceil(np.minimum(reach_px, distance_px + 2 * stride)[near].max(initial=_LEAST_HALO_PX))

    def _view(self, cells: Window, stride: int) -> RadarView | None:
        lon_lat, heights_m = self._terrain(cells, stride)
        return RadarView.of(self._raw.sensor, lon_lat, heights_m, np.isfinite(heights_m))

    def _terrain(self, cells: Window, stride: int) -> tuple[Array, Array]:
        """(rows, columns, 2) longitudes and latitudes, and their heights, for cells of `stride` pixels."""
        nodes, step = ground_lattice(self.mapping.grid, cells, self.pixel_size * stride)
        lon_lat = np.moveaxis(lattice.densify(nodes, step, *cells.shape), 0, -1)
        return lon_lat, self._raw.terrain.heights_between(nodes, step, cells.shape)


def _layer_tiles(layers: TerrainLayers, tile: Window) -> tuple[RasterTile, ...]:
    return tuple(
        RasterTile(tile, plane[None], None) for plane in layers.compute(tile.moved(*layers.window.origin))
    )
