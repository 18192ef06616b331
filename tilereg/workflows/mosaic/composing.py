"""Lays the placed scenes on the output's grid, and writes the mosaic and its raster of sources."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from tilereg.arrays import Array
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.results.rasters import OutputRaster
from tilereg.io.results.store import Store
from tilereg.models.block.brightness import balance
from tilereg.models.mapping import TransferredMapping
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.composition import SOURCE_TYPE, Composition, Layer, overlap_brightness
from tilereg.tiling.output.writing import write_cogs
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source
from tilereg.workflows.block import files, inspection
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.bands import MosaicBands
from tilereg.workflows.block.footprints import on_grid, output_grid, window_of
from tilereg.workflows.block.inputs import BlockInputs

log = logging.getLogger(__name__)

_SOURCES = RasterContent((Band(1, "scene number"),), SOURCE_TYPE, nodata=0)
# An outline is straight between its points, and a scene's edge need not be.
_MARGIN_PX, _MARGIN_OF_OUTLINE = 4, 0.001


class Composer:
    """`shown` are the scenes that reach the grid, the topmost first. Their numbers count from 1 in that order."""

    def __init__(
        self, inputs: BlockInputs, placed: Sequence[PlacedScene], bands: MosaicBands, store: Store
    ) -> None:
        self._settings, self.bands, self._store = inputs.settings, bands, store
        self.grid = output_grid(inputs.lattice, [one.outline for one in placed], inputs.area, self._settings)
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
        self.content = bands.content([one.opened for one in self.shown or placed])
        self._resampling = "nearest" if self.content.only_classes else self._settings.resampling
        self._reach = [one.buffer(_MARGIN_PX + _MARGIN_OF_OUTLINE * one.length, 1) for one in self.outlines]
        self.gains_and_offsets: Array | None = None
        """(scenes, 2, bands), once the brightness is balanced."""

    def layer(self, index: int) -> Layer:
        opened, window = self.shown[index].opened, window_of(self._reach[index])
        own = self.bands.of_scene[opened.name]
        mapping = TransferredMapping.onto(self.grid, self.shown[index].mapping, window)
        reader = PlaneReader.of(opened.scene, inspection.zero_border(opened, self._store))
        reader = replace(reader, bands=tuple(band.index for band in own.bands), masks=opened.clouds)
        sampler = Sampler(reader, mapping, resampling=self._resampling)
        gain_and_offset = None if self.gains_and_offsets is None else self.gains_and_offsets[index]
        return Layer(
            Source(opened.scene, sampler),
            index + 1,
            window,
            gain_and_offset,
            own.conversions if own.is_converted else (),
        )

    def write(self, folder: Path, runner: Runner) -> None:
        settings, stage = self._settings, "Writing the mosaic"
        blends = not self.content.only_classes and self.content.dtype.kind != "c"
        if not blends and (settings.balance or settings.composite in ("feather", "median")):
            log.warning("classes and complex values are neither blended nor balanced")
        if blends and settings.balance:
            self._balance(runner)
        feather_px = settings.feather_width if blends and settings.composite == "feather" else 0
        median = blends and settings.composite == "median"
        composition = Composition(self.grid, self.content, self._reach, self.layer, feather_px, median)
        rasters = (
            OutputRaster(folder / files.MOSAIC, self.grid, self.content, self._resampling == "nearest"),
            OutputRaster(folder / files.SOURCES, self.grid, _SOURCES, categorical=True),
        )
        with runner.stage(stage):
            write_cogs(rasters, composition.tiles(), runner, stage)

    def _balance(self, runner: Runner) -> None:
        touching = shapely.STRtree(self.outlines).query(self.outlines, "intersects").T
        overlaps, stage = sorted((a, b) for a, b in touching.tolist() if a < b), "Balancing brightness"
        if overlaps:
            with runner.stage(stage):
                quartiles, areas = overlap_brightness(self.layer, overlaps, runner, stage)
                gains, offsets = balance(len(self.shown), np.array(overlaps), quartiles, areas)
                self.gains_and_offsets = np.stack([gains, offsets], axis=1)
