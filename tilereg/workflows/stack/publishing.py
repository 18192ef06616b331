"""Writes a stack's files. A date that has not changed keeps the files that it has."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from tilereg.digest import digest
from tilereg.geometry.base import Link
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.geometry.window import Window
from tilereg.io.results.mosaic_reports import StackReport
from tilereg.io.results.rasters import OutputRaster
from tilereg.io.results.zarr_store import TimeStep, link_steps
from tilereg.io.stac.item import DateItem, stac_collection_json, stac_date_json
from tilereg.report.pages.stack import stack_page
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.dates import Slot, date_tiles
from tilereg.tiling.output.terrain_layers import LAYER_FILES
from tilereg.tiling.output.writing import write_cogs, write_zarr
from tilereg.workflows.block import files
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.output.folder import BlockFolder
from tilereg.workflows.block.output.layers import resampling_of, scene_layer
from tilereg.workflows.block.output.scene_files import write_model, write_terrain_layers
from tilereg.workflows.register.folder import RASTER
from tilereg.workflows.stack.cube import Cube
from tilereg.workflows.stack.findings import stack_report
from tilereg.workflows.stack.placing import PlacedStack, own_bands

_STAGE = "Writing the dates"


class StackFolder(BlockFolder[StackReport]):
    def __init__(self, path: Path) -> None:
        super().__init__(path, files.STACK_FILES, "stack", StackReport)


@dataclass
class _Written:
    keys: dict[str, str] = field(default_factory=dict)
    """For each date, a hash of all that its pixels depend on."""
    kept: list[str] = field(default_factory=list)
    """The files of an earlier run that stay."""
    resampled: list[PlacedScene] = field(default_factory=list)
    cube: Cube | None = None


def publish_stack(output: StackFolder, stack: PlacedStack, runner: Runner) -> StackReport:
    """Raises InputError, and publishes nothing, if a scene that was read has changed meanwhile."""
    if not stack.dates:
        with output.publishing(replaces_result=False) as draft:
            return output.write_report(draft, stack_report(stack, {}, {}), stack_page, runner)
    written, is_cube = _Written(), stack.inputs.settings.format == "zarr"
    with output.publishing(kept=written.kept) as draft:
        rpcs = _write_models(draft, stack)
        (_write_cube if is_cube else _write_rasters)(draft, output, stack, written, runner)
        if stack.inputs.settings.terrain_layers:
            _write_terrain_layers(draft, output, stack, written, runner)
        with runner.stage("Writing the report"):
            _write_catalogue(draft, output.path.name or "stack", stack, is_cube)
            report = stack_report(stack, rpcs, written.keys, written.cube)
        report = output.write_report(draft, report, stack_page, runner)
        stack.inputs.check_unchanged(stack.block.scenes_read(written.resampled))
    return report


def _write_models(draft: Path, stack: PlacedStack) -> dict[str, RpcFit | None]:
    """Each model covers the stack's grid, so that `tilereg apply` brings a date's other rasters there."""
    window = Window.around(Link(stack.grid, stack.inputs.lattice)(stack.grid.extent.outline(8)))
    return {date.opened.name: write_model(draft, stack.inputs, date, window) for date in stack.dates}


def _write_rasters(
    draft: Path, output: StackFolder, stack: PlacedStack, written: _Written, runner: Runner
) -> None:
    def write(date: PlacedScene) -> None:
        bands = own_bands(stack.inputs, date.opened)
        content = bands.content([date.opened])
        layer = scene_layer(date, stack.inputs, stack.grid, bands, content, stack.store)
        is_nearest = resampling_of(content, stack.inputs) == "nearest"
        raster = OutputRaster(draft / _raster_name(date), stack.grid, content, is_nearest)
        write_cogs([raster], date_tiles(layer, stack.grid, Slot(content)), Runner(), _STAGE)

    for date in stack.dates:
        key = written.keys[date.opened.name] = _pixels_key(stack, date, None)
        if _earlier_number(stack, date, key) and output.is_as_published(_raster_name(date)):
            written.kept.append(_raster_name(date))
        else:
            written.resampled.append(date)
    runner.side_by_side(_STAGE, write, written.resampled)


def _write_cube(
    draft: Path, output: StackFolder, stack: PlacedStack, written: _Written, runner: Runner
) -> None:
    """The new store shares the chunk files of unchanged dates with the one that it replaces."""
    cube, earlier_steps = Cube(stack), {}
    is_intact = output.is_as_published(files.CUBE)
    for step, date in enumerate(stack.dates):
        key = written.keys[date.opened.name] = _pixels_key(stack, date, cube.slot(date))
        if is_intact and (number := _earlier_number(stack, date, key)):
            earlier_steps[number - 1] = step
        else:
            written.resampled.append(date)
    tiles = list(map(cube.tiles, stack.dates))
    for step in earlier_steps.values():
        tiles[step] = replace(tiles[step], windows=[])
    steps = [TimeStep(date.opened.acquired, date.opened.name) for date in stack.dates]
    with runner.stage(_STAGE):
        write_zarr(OutputRaster(draft / files.CUBE, stack.grid, cube.content), tiles, runner, _STAGE, steps)
        link_steps(output.path / files.CUBE, draft / files.CUBE, earlier_steps)
    written.cube = cube


def _write_terrain_layers(
    draft: Path, output: StackFolder, stack: PlacedStack, written: _Written, runner: Runner
) -> None:
    for date in stack.dates:
        if not stack.looks[date.opened.name].is_radar:
            continue
        names = [f"{files.SCENES}/{date.opened.name}/{name}" for name in LAYER_FILES]
        if _earlier_number(stack, date, written.keys[date.opened.name]) and all(
            map(output.is_as_published, names)
        ):
            written.kept += names
        else:
            write_terrain_layers(draft, date, stack.grid, stack.grid.extent, runner)


def _write_catalogue(draft: Path, name: str, stack: PlacedStack, is_cube: bool) -> None:
    items = []
    for date in stack.dates:
        folder = f"{files.SCENES}/{date.opened.name}"
        items.append(DateItem(date.opened.name, date.opened.acquired, f"{folder}/{files.DATE_ITEM}"))
    for item in () if is_cube else items:
        (draft / item.path).write_text(
            stac_date_json(item, stack.grid, RASTER, name, files.COLLECTION), "utf-8"
        )
    collection = stac_collection_json(name, stack.grid, items, files.CUBE if is_cube else None)
    (draft / files.COLLECTION).write_text(collection, "utf-8")


def _raster_name(date: PlacedScene) -> str:
    return f"{files.SCENES}/{date.opened.name}/{RASTER}"


def _pixels_key(stack: PlacedStack, date: PlacedScene, slot: Slot | None) -> str:
    """What a date's pixels depend on, apart from its place."""
    settings, scene = stack.inputs.settings, date.opened.scene
    # The tags that all dates share change as dates arrive, and no pixel with them.
    layout = slot and (
        slot.first_band,
        slot.content.dtype,
        slot.content.nodata,
        [(band.name, band.unit, band.scale, band.offset) for band in slot.content.bands],
    )
    return digest(
        scene.fingerprint, scene.content, stack.grid.to_dict(), settings.resampling, settings.bands, layout
    )


def _earlier_number(stack: PlacedStack, date: PlacedScene, key: str) -> int | None:
    """The date's number in the published stack, if it has the same name, place and pixels there."""
    published = stack.published.get(date.opened.name)
    if published and published.row.name == date.opened.name and published.row.keys:
        return published.row.number if published.row.keys.written == key else None
    return None
