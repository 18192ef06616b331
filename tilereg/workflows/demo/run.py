"""Registers a simulated pair by the ordinary path, and measures the true error. Or simulates a mosaic's scenes."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from affine import Affine

from tilereg.arrays import Array
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.raster.opening import open_scene
from tilereg.io.results.cog import write_array
from tilereg.io.results.folder import atomic_output
from tilereg.io.results.model_file import read_model
from tilereg.io.results.reports import ResultReport
from tilereg.report.figures.pictures import before_and_after
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.demo.simulation import KnownWarp, Landscape, pixel_centres, under_cloud
from tilereg.workflows.pair.job import open_job
from tilereg.workflows.register.folder import RASTER, ResultFolder
from tilereg.workflows.register.run import register_into

_WIDTH, _HEIGHT = 2000, 1500
_OPTICAL, _SAR = "simulated_optical.tif", "simulated_sar.tif"
_PICTURE, _PICTURED = "before_after.jpg", Window(700, 500, 1180, 980)
_SCENE_PX = 720, 600
_STEP_PX = 480, 360
_MARGIN_PX = 32
_REFERENCE = "simulated_reference.tif"
_JOB = f"""reference = "{_REFERENCE}"
scenes = ["incoming/*.tif"]
output = "mosaic"
max_shift = 40
composite = "feather"
balance = true
"""


@dataclass(frozen=True)
class DemoResult:
    report: ResultReport
    before_px: float
    after_px: float
    """The true RMSE."""


def run_demo(folder: str | os.PathLike[str], runner: Runner) -> DemoResult:
    with ResultFolder(folder) as output:
        earlier_demo = _holds_demo(output)
        output.check_replaceable(None, earlier_demo, "another folder, or remove it,")
    optical, sar, warp = output.path / _OPTICAL, output.path / _SAR, KnownWarp()
    grid = simulated_grid(_WIDTH, _HEIGHT)
    landscape = Landscape.random(_WIDTH, _HEIGHT, seed=1)
    write_simulated(optical, landscape.optical(seed=2), grid)
    shown = warp.to_reference(pixel_centres(_WIDTH, _HEIGHT))
    write_simulated(sar, landscape.radar(shown, seed=3)[None], grid)

    report = register_into(output.path, open_job(optical, sar, Settings()), runner, overwrite=True)

    images = [_pictured_part(path, grid) for path in (optical, sar, output.path / RASTER)]
    with atomic_output(output.path / _PICTURE, overwrite=True) as draft:
        draft.write_bytes(before_and_after(*images))

    points = grid.extent.padded(-64).lattice(40)
    found = read_model(output.path).to_moving(points)
    errors = [warp.to_reference(moving_px) - points for moving_px in (points, found)]
    before, after = np.sqrt(np.mean(np.sum(np.square(errors), axis=2), axis=1))
    return DemoResult(report, float(before), float(after))


def _holds_demo(output: ResultFolder) -> bool:
    moving = output.report().get("moving")
    return isinstance(moving, dict) and Path(str(moving.get("name"))).name == _SAR


def _pictured_part(path: Path, grid: Grid) -> Array:
    """The mean of a file's bands over the part of `grid` that the picture shows."""
    scene = open_scene(path, "pictured")
    window = Window.around(Link(grid, scene.geometry)(_PICTURED.lattice(2)))
    with rasterio.open(path) as dataset:
        return dataset.read(window=((window.top, window.bottom), (window.left, window.right))).mean(axis=0)


def write_block(folder: str | os.PathLike[str]) -> Path:
    """Write four misplaced SAR scenes, a reference with a cloud over the last, and a job. Return the job."""
    folder, (width, height), (across, down) = Path(folder).expanduser(), _SCENE_PX, _STEP_PX
    grid = simulated_grid(width + across + 2 * _MARGIN_PX, height + down + 2 * _MARGIN_PX)
    landscape, random = Landscape.random(grid.width, grid.height, seed=4), np.random.default_rng(5)
    write_simulated(folder / _REFERENCE, under_cloud(landscape.optical(seed=2), across, down, seed=6), grid)
    for number, (row, column) in enumerate(np.ndindex(2, 2)):
        window = Window(0, 0, width, height).moved(_MARGIN_PX + column * across, _MARGIN_PX + row * down)
        warp = KnownWarp(tuple(random.uniform(-18, 18, 2)), random.uniform(-0.2, 0.2), wave_px=0)
        pixels = landscape.radar(warp.to_reference(pixel_centres(width, height) + window.origin), seed=number)
        path = folder / "incoming" / f"simulated_sar_202403{number + 11}.tif"
        write_simulated(
            path, (pixels[None] * random.uniform(0.8, 1.25)).astype(pixels.dtype), grid.part(window)
        )
    return write_job(folder / "mosaic.toml", _JOB)


def write_job(path: Path, text: str) -> Path:
    """A job that is there may have been edited, and stays."""
    if not path.exists():
        with atomic_output(path, overwrite=False) as draft:
            draft.write_text(text, "utf-8")
    return path


def simulated_grid(width: int, height: int) -> Grid:
    return Grid(width, height, Affine(10, 0, 500_000, 0, -10, 5_000_000), pyproj.CRS(32631).to_wkt())


def write_simulated(path: Path, pixels: Array, grid: Grid) -> None:
    colours = ("red", "green", "blue") if len(pixels) == 3 else ("gray",)
    bands = tuple(Band(index, colour=colour) for index, colour in enumerate(colours, 1))
    content = RasterContent(bands, pixels.dtype, nodata=0, tags={"SOURCE": "simulated by tilereg demo"})
    with atomic_output(path, overwrite=True) as draft:
        write_array(draft, grid, content, pixels)
