"""Lays the placed scenes on the output's grid, and writes the mosaic and its raster of sources."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.results.mosaic_reports import TileCounts
from tilereg.io.results.rasters import OutputRaster
from tilereg.io.results.store import Store
from tilereg.settings import FILE_SETTINGS
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.composition import SOURCE_TYPE, Composition, Layer, tile_side_px
from tilereg.tiling.output.writing import Unchanged, write_cogs
from tilereg.urls import redacted
from tilereg.workflows.block import files
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.bands import MosaicBands
from tilereg.workflows.block.footprints import on_grid, output_grid
from tilereg.workflows.block.inputs import BlockInputs, OpenScene
from tilereg.workflows.block.output.layers import resampling_of, scene_layer, with_margin
from tilereg.workflows.mosaic.balancing import gains_and_offsets
from tilereg.workflows.mosaic.unchanged import LayerState, TileStates, on_published_tiles

log = logging.getLogger(__name__)

_SOURCES = RasterContent((Band(1, "scene number"),), SOURCE_TYPE, nodata=0)
# These change a tile only through the scenes that it has. Any other setting has every tile resampled.
_CHOOSING_SCENES = {"scenes", "reference", "output", "dates", "collections", "allow_removal", *FILE_SETTINGS}


class Composer:
    """`shown` are the scenes that reach the grid, the topmost first."""

    def __init__(
        self, inputs: BlockInputs, placed: Sequence[PlacedScene], bands: MosaicBands, store: Store
    ) -> None:
        self._settings, self.bands, self._store = inputs.settings, bands, store
        self._inputs = inputs
        self._published_files = [
            self._settings.output_folder / name for name in (files.MOSAIC, files.SOURCES)
        ]
        self.grid = output_grid(inputs.lattice, [one.outline for one in placed], inputs.area, self._settings)
        if inputs.published.mosaic and not (self._settings.bounds or inputs.area):
            side_px = tile_side_px(bands.content([placed[0].opened]))
            self.grid = on_published_tiles(self.grid, inputs.published.mosaic.as_grid(), side_px)
        if self._settings.composite != "first":
            placed = sorted(placed, key=lambda one: one.opened.acquired, reverse=True)
        frame, self.shown, self.outside = shapely.box(0, 0, self.grid.width, self.grid.height), [], []
        self.outlines: list[shapely.Polygon] = []
        for one in placed:
            outline = on_grid(one.outline, inputs.lattice, self.grid)
            if (outline & frame).area:
                self.shown.append(one)
                self.outlines.append(outline)
            else:
                self.outside.append(one.opened.skipped("outside", "it lies outside the mosaic's bounds"))
        self.numbers = inputs.published.numbers([one.opened.name for one in self.shown])
        self.content = bands.content([one.opened for one in self.shown or placed])
        self._resampling = resampling_of(self.content, inputs)
        self._reach = list(map(with_margin, self.outlines))
        self.gains_and_offsets: Array | None = None
        """(scenes, 2, bands), once the brightness is balanced."""
        self.tiles = TileCounts(all=0, resampled_in_this_run=0)
        self.resampled: list[PlacedScene] = []
        """The scenes of the tiles that `write` could not copy."""

    def layer(self, index: int) -> Layer:
        layer = scene_layer(self.shown[index], self._inputs, self.grid, self.bands, self.content, self._store)
        gain_and_offset = None if self.gains_and_offsets is None else self.gains_and_offsets[index]
        return replace(layer, number=self.numbers[index], gain_and_offset=gain_and_offset)

    def write(self, folder: Path, runner: Runner) -> None:
        settings, stage = self._settings, "Writing the mosaic"
        blends = not self.content.only_classes and self.content.dtype.kind != "c"
        if not blends and (settings.balance or settings.composite in ("feather", "median")):
            log.warning("classes and complex values are neither blended nor balanced")
        keys, typical_values = [self._key_of_values(one.opened) for one in self.shown], None
        if blends and settings.balance:
            balanced = gains_and_offsets(self.layer, keys, self.outlines, self._store, runner)
            self.gains_and_offsets, typical_values = balanced or (None, None)
        feather_px = settings.feather_width if blends and settings.composite == "feather" else 0
        median = blends and settings.composite == "median"
        composition = Composition(self.grid, self.content, self._reach, self.layer, feather_px, median)
        rasters = (
            OutputRaster(folder / files.MOSAIC, self.grid, self.content, self._resampling == "nearest"),
            OutputRaster(folder / files.SOURCES, self.grid, _SOURCES, categorical=True),
        )
        with runner.stage(stage):
            self._states = self._tile_states(composition, keys, typical_values)
            unchanged = Unchanged(
                self._published_files, self._states.unchanged(self._store, self._published_files)
            )
            self._copied = write_cogs(rasters, composition.tiles(), runner, stage, unchanged)
        made = [indexes for window, indexes in composition.touched.items() if window not in self._copied]
        self.tiles = TileCounts(all=len(composition.touched), resampled_in_this_run=len(made))
        self.resampled = [self.shown[index] for index in sorted(set().union(*made))]

    def remember_tiles(self) -> None:
        """Call this once the files that `write` made are published."""
        self._states.remember(self._store, self._published_files, self._copied)

    def _tile_states(
        self, composition: Composition, keys: list[str], typical_values: Array | None
    ) -> TileStates:
        layers = []
        for index, placed in enumerate(self.shown):
            brightness = np.zeros(2 * len(self.content.bands))
            if self.gains_and_offsets is not None:
                gains, offsets = self.gains_and_offsets[index]
                brightness = np.r_[np.log(gains), offsets / typical_values]
            layers.append(LayerState(placed, digest(keys[index], self.numbers[index]), brightness))
        settings = redacted(self._settings.model_dump(exclude=_CHOOSING_SCENES))
        key = digest(settings, self._inputs.lattice.to_dict(), self.content.dtype, self.content.nodata)
        return TileStates(key, self.grid, self._inputs.lattice, layers, composition.touched)

    def _key_of_values(self, opened: OpenScene) -> str:
        """Changes with anything but its place that decides the values which a scene gives."""
        own = self.bands.of_scene[opened.name]
        settings = self._settings.calibrate, self._resampling
        return digest(opened.stamp, own.bands, own.conversions, settings)
