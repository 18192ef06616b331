"""Lays the placed scenes on the output's grid, and writes the mosaic and its layer of sources."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import shapely

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.io.raster.bands import Band, Content
from tilereg.io.results.cog import cog_writer
from tilereg.io.results.store import State
from tilereg.models.block.brightness import balance
from tilereg.models.mapping import Regridded
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.composition import SOURCE_TYPE, Composition, Layer, Source, overlap_levels
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.workflows.block import files, inspection
from tilereg.workflows.block.footprints import on_grid, output_grid, window_of
from tilereg.workflows.block.inputs import Inputs, Skipped
from tilereg.workflows.block.placing import Placed

log = logging.getLogger(__name__)

_SOURCES = Content((Band(1, "scene number"),), SOURCE_TYPE, nodata=0)
# An outline is straight between its points, and a scene's edge need not be.
_MARGIN_PX, _MARGIN_OF_OUTLINE = 4, 0.001


class Composer:
    """`shown` are the scenes that reach the grid, the topmost first. Their numbers count from 1 in that order."""

    def __init__(self, inputs: Inputs, placed: Sequence[Placed], state: State) -> None:
        self._settings, self._state = inputs.job.settings, state
        self.grid: Grid = output_grid(
            inputs.lattice, [one.outline for one in placed], inputs.area, self._settings
        )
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
                self.outside.append(Skipped.of(one.opened, "outside", "it lies outside the mosaic's bounds"))
        self.content = inspection.shared_content([one.opened for one in self.shown or placed])
        self._resampling = "nearest" if self.content.palette else self._settings.resampling
        self._reach = [one.buffer(_MARGIN_PX + _MARGIN_OF_OUTLINE * one.length, 1) for one in self.outlines]
        self.balance: tuple[Array, Array] | None = None

    def source(self, place: int) -> Source:
        one, window = self.shown[place], window_of(self._reach[place])
        # In a class map, zero is a value like any other.
        view = inspection.view_of(one.opened, self._state, zeros_are_data=bool(self.content.palette))
        sampler = Sampler(view, Regridded.onto(self.grid, one.mapping, window), resampling=self._resampling)
        layer = Layer(place + 1, sampler, window)
        if self.balance:
            layer = replace(layer, gain=self.balance[0][place], offset=self.balance[1][place])
        return Source(layer, one.opened.scene)

    def write(self, folder: Path, runner: Runner) -> None:
        settings, stage = self._settings, "Writing the mosaic"
        blends = not self.content.palette and self.content.dtype.kind != "c"
        if not blends and (settings.balance or settings.composite == "feather"):
            log.warning("classes and complex values are neither feathered nor balanced")
        if blends and settings.balance:
            self.balance = self._balanced(runner)
        feather_px = settings.feather_width if blends and settings.composite == "feather" else 0
        composition = Composition(self.grid, self.content, self._reach, self.source, feather_px)
        with (
            runner.stage(stage),
            cog_writer(folder / files.SOURCES, self.grid, _SOURCES, categorical=True) as write_sources,
            cog_writer(
                folder / files.MOSAIC, self.grid, self.content, self._resampling == "nearest"
            ) as write,
        ):
            for pixels, sources in composition.tiles(runner, stage):
                write(pixels)
                write_sources(sources)

    def _balanced(self, runner: Runner) -> tuple[Array, Array] | None:
        touching, stage = (
            shapely.STRtree(self.outlines).query(self.outlines, "intersects").T,
            "Balancing brightness",
        )
        ends = sorted((a, b) for a, b in touching.tolist() if a < b)
        if not ends:
            return None
        with runner.stage(stage):
            levels = overlap_levels(lru_cache(16)(self.source), ends, runner, stage)
            return balance(len(self.shown), np.array(ends), *levels)
