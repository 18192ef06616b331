"""Gathers what the mosaic's page shows. It reads an overview and a few chips."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from tilereg.arrays import Array
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.report.figures.pictures import stretched
from tilereg.report.pages.mosaic import MosaicViews, Seam
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.output.composition import Cut
from tilereg.workflows.block.footprints import on_grid, window_of
from tilereg.workflows.block.inputs import Inputs, Opened
from tilereg.workflows.block.placing import Placing
from tilereg.workflows.mosaic.composing import Composer

_OVERVIEW_PX, _CHIP_PX, _CHIPS = 1024, 200, 3


def of_mosaic(
    inputs: Inputs, placing: Placing, composer: Composer, report: dict[str, Any], raster: Path, runner: Runner
) -> MosaicViews:
    grid = composer.grid
    outlines = _outlines(placing.scenes, inputs, grid) | {
        one.opened.name: outline for one, outline in zip(composer.shown, composer.outlines, strict=True)
    }
    references = list(_outlines(inputs.references, inputs, grid).values())
    seams = _worst_seams(inputs, placing, composer, report, runner)
    return MosaicViews(grid, grid.extent, outlines, references, _overview(raster, grid), seams)


def of_refusal(inputs: Inputs, placing: Placing) -> MosaicViews:
    outlines, references = (
        {one.name: one.outline for one in placing.scenes},
        [one.outline for one in inputs.references],
    )
    area = window_of(shapely.GeometryCollection([*outlines.values(), *references]))
    return MosaicViews(inputs.lattice, area, outlines, references)


def _outlines(scenes: Sequence[Opened], inputs: Inputs, grid: Grid) -> dict[str, shapely.Polygon]:
    return {one.name: on_grid(one.outline, inputs.lattice, grid) for one in scenes}


def _overview(raster: Path, grid: Grid) -> Array:
    shape = [
        max(round(side * min(_OVERVIEW_PX / max(grid.extent.shape), 1)), 1) for side in grid.extent.shape
    ]
    with rasterio.open(raster) as dataset:
        bands = dataset.read(dataset.indexes[:3], out_shape=tuple(shape), masked=True)
    values = abs(bands) if bands.dtype.kind == "c" else bands
    return stretched(values.astype(np.float32).filled(np.nan).mean(axis=0))[0]


def _worst_seams(
    inputs: Inputs, placing: Placing, composer: Composer, report: dict[str, Any], runner: Runner
) -> list[Seam]:
    place = {one.opened.name: number for number, one in enumerate(composer.shown)}
    rows = zip(report["overlaps"], (one for one in placing.outcomes if not one.is_control), strict=True)
    measured = [
        (row, one.connection)
        for row, one in rows
        if row.get("after_px") and {row["first"], row["second"]} <= place.keys()
    ]
    worst, tasks = sorted(measured, key=lambda one: -one[0]["after_px"]["median"])[:_CHIPS], []
    for row, connection in worst:
        assert connection is not None
        ground = Link(inputs.lattice, composer.grid)(
            connection.ground_px(connection.read(), placing.mappings)
        )
        middle = ground[np.nanargmin(np.hypot(*(ground - np.nanmean(ground, axis=0)).T))]
        window = Window(0, 0, _CHIP_PX, _CHIP_PX).moved(*(middle - _CHIP_PX / 2).astype(int).tolist())
        tasks.append(
            task(_chips, [composer.source(place[row[side]]).cut(window) for side in ("first", "second")])
        )
    chips = runner.gather("Drawing the seams", tasks) if tasks else []
    return [Seam(row, *pictures) for (row, _), pictures in zip(worst, chips, strict=True)]


def _chips(cuts: list[Cut]) -> list[Array]:
    return [stretched(cut.sample()[:3].mean(axis=0))[0] for cut in cuts]
