"""Writes rasters tile by tile.

For a COG, workers compress the tiles and reduce their overviews, and the client appends bytes. For Zarr, the
workers write the tiles themselves.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.cog import Block, CogWriter, EarlierCog, Encoding
from tilereg.io.results.rasters import OutputRaster, RasterTile
from tilereg.io.results.zarr_store import TimeStep, create_store, write_chunks
from tilereg.tiling.execution.runner import Runner, Task, shared, task

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Tiles:
    """The tasks that make the pixels of one raster, or of several on one grid."""

    side_px: int
    """BLOCK_PX times a power of two."""
    windows: Sequence[Window]
    """Those of `grid.extent.split(side_px)` that may hold data. The others are left blank."""
    task: Callable[[Window], Task]
    """A window's task returns a RasterTile, or a tuple with one for each raster."""


@dataclass(frozen=True)
class Unchanged:
    """What an earlier run wrote that is still right."""

    paths: Sequence[Path]
    """The earlier COG of each raster."""
    windows: Collection[Window]
    """The tiles of the new grid whose pixels would come out as those files have them."""


def write_cogs(
    rasters: Sequence[OutputRaster],
    tiles: Tiles,
    runner: Runner,
    stage: str,
    unchanged: Unchanged | None = None,
) -> set[Window]:
    """Write each raster as a COG, and return the tiles that were copied.

    Unchanged tiles are copied, still compressed, if the earlier files are intact and the grid has moved by
    whole tiles at most. The result is byte for byte what it would be without them.
    """
    with ExitStack() as stack:
        writers = [stack.enter_context(CogWriter(raster)) for raster in rasters]
        levels = writers[0].encoding.levels_filled(0, tiles.side_px)
        copied = _copy_unchanged(rasters, writers, tiles, levels, unchanged) if unchanged else set()
        windows = [window for window in tiles.windows if window not in copied]
        encodings = shared([writer.encoding for writer in writers])
        tasks = (tiles.task(window).then(_compress, encodings, levels) for window in windows)
        for compressed in runner.stream(stage, tasks, len(windows)):
            for writer, blocks in zip(writers, compressed, strict=True):
                writer.add(blocks)
        while levels := writers[0].encoding.levels_filled(levels.stop, tiles.side_px):
            _add_overviews(writers, levels, tiles.side_px, runner)
        for writer in writers:
            writer.finish()
    return copied


def write_zarr(
    raster: OutputRaster,
    tiles: Sequence[Tiles],
    runner: Runner,
    stage: str,
    steps: Sequence[TimeStep] | None = None,
) -> None:
    """Write one `Tiles` as a (band, y, x) array, or one for each of `steps` as a (time, band, y, x) array.

    All have the same `side_px`. `check_workers` tells beforehand whether the workers can write there.
    """
    numbers = [None] if steps is None else range(len(steps))
    create_store(raster, tiles[0].side_px, steps)
    path = raster.path.absolute()
    tasks = (
        one.task(window).then(write_chunks, path, number)
        for number, one in zip(numbers, tiles, strict=True)
        for window in one.windows
    )
    for _ in runner.stream(stage, tasks, sum(len(one.windows) for one in tiles)):
        pass


def as_data_array(grid: Grid, content: RasterContent, tiles: Tiles) -> "xr.DataArray":
    """The raster as a lazy (band, y, x) array. `tiles` must cover the grid."""
    from tilereg.io.raster.data_array import to_data_array  # xarray and dask.array are slow to import.
    from tilereg.tiling.execution.chunks import from_tiles

    pixels = [tiles.task(window).then(getattr, "pixels") for window in tiles.windows]
    return to_data_array(from_tiles(tiles.windows, pixels, len(content.bands), content.dtype), grid, content)


def _copy_unchanged(
    rasters: Sequence[OutputRaster],
    writers: list[CogWriter],
    tiles: Tiles,
    levels: range,
    unchanged: Unchanged,
) -> set[Window]:
    """Return the tiles that were copied."""
    copied, files = set(tiles.windows) & set(unchanged.windows), []
    for path, raster, writer in zip(unchanged.paths, rasters, writers, strict=True):
        if not copied or not (earlier := EarlierCog.open(path, raster.grid, writer.encoding)):
            return set()
        copied = {window for window in copied if earlier.holds(window, tiles.side_px, levels)}
        files.append(earlier)
    for earlier, writer in zip(files, writers, strict=True):
        for window in filter(copied.__contains__, tiles.windows):
            writer.add(earlier.blocks(window, levels))
    return copied


def _add_overviews(writers: list[CogWriter], levels: range, side_px: int, runner: Runner) -> None:
    """Send the blocks of the level before `levels` back to the workers, which halve them."""
    encodings, first = [shared(writer.encoding) for writer in writers], levels.start
    places = [
        (number, window, cells)
        for number, writer in enumerate(writers)
        for window in writer.encoding.levels[first].split(side_px)
        if (cells := writer.cells_within(first - 1, window.enlarged(2)))
    ]

    def tasks() -> Iterator[Task]:
        for number, window, cells in places:
            below = [writers[number].block(first - 1, cell) for cell in cells]
            yield task(_reduce, number, encodings[number], window, below, levels)

    for number, blocks in runner.stream(f"Writing overviews from 1:{2**first}", tasks(), len(places)):
        writers[number].add(blocks)


def _compress(
    made: RasterTile | tuple[RasterTile, ...], encodings: list[Encoding], levels: range
) -> list[list[Block]]:
    tiles = made if isinstance(made, tuple) else (made,)
    return [encoding.compress(tile, levels) for encoding, tile in zip(encodings, tiles, strict=True)]


def _reduce(
    number: int, encoding: Encoding, window: Window, below: list[Block], levels: range
) -> tuple[int, list[Block]]:
    return number, encoding.compress(encoding.overview_tile(window, below), levels)
