"""Turns a placed stack into its report."""

from collections.abc import Iterator

from tilereg.digest import digest
from tilereg.errors import some_of
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.results.mosaic_reports import DateKeys, StackReport, UsedScene
from tilereg.workflows.block import inspection
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.block.output.findings import block_report, grid_summary
from tilereg.workflows.stack.cube import Cube
from tilereg.workflows.stack.placing import PlacedStack, share_on_grid

_LEAST_ON_GRID = 0.9  # Repeats of one footprint differ by less.


def stack_report(
    stack: PlacedStack, rpcs: dict[str, RpcFit | None], written: dict[str, str], cube: Cube | None = None
) -> StackReport:
    """`written` is each date's key of what its raster depends on. The timings are still to be added."""
    inputs, placing = stack.inputs, _placing_key(stack.inputs)
    common = block_report(inputs, stack.block, stack.skipped, stack.dates, rpcs)
    dates = {date.opened.name: date for date in stack.dates}

    def completed(row: UsedScene, date: PlacedScene) -> UsedScene:
        published = stack.published.get(row.name)
        keys = DateKeys(
            file=date.opened.scene.fingerprint,
            pixels=inspection.inspected(date.opened, stack.store).pixels,
            placing=published.row.keys.placing if published and published.row.keys else placing,
            written=written.get(row.name),
        )
        extra = {"radar": stack.looks[row.name].is_radar, "new": published is None, "keys": keys}
        return row.model_copy(update=extra)

    scenes = [completed(row, dates[row.name]) if isinstance(row, UsedScene) else row for row in common.scenes]
    placed_otherwise = [
        row.name for row in scenes if isinstance(row, UsedScene) and row.keys and row.keys.placing != placing
    ]
    changes = {
        "status": "stacked" if dates else "refused",
        "scenes": scenes,
        "warnings": [*common.warnings, *_warnings(stack, placed_otherwise), *(cube.warnings if cube else ())],
        "cube_bands": cube.bands if cube else None,
        "stack": grid_summary(stack.grid) if dates else None,
    }
    if not dates and len(stack.block.scenes) == 1 and not inputs.references:
        changes["reason"] = "a stack without a reference needs two dates, and only one can be read"
    return StackReport.of(common, **changes)


def _placing_key(inputs: BlockInputs) -> str:
    """Changes with the references and the settings by which dates are placed."""
    settings = inputs.settings.for_pairs.model_dump(exclude_defaults=True, exclude={"tile_size"})
    return digest(settings, [one.scene.geometry.to_dict() for one in inputs.references])


def _warnings(stack: PlacedStack, placed_otherwise: list[str]) -> Iterator[str]:
    inputs, settings = stack.inputs, stack.inputs.settings
    if settings.idle:
        yield f"this stack makes no use of the setting {' or '.join(settings.idle)}"
    if placed_otherwise:
        yield (
            f"another reference or other settings placed {some_of(placed_otherwise)}. Published dates stay "
            "where they are; give --readjust to place them all again"
        )
    names = [date.opened.name for date in stack.dates]
    if changed := [name for name in names if name in inputs.earlier.names and name not in stack.published]:
        yield f"the scene or the model of {some_of(changed)} has changed, so it is placed anew"
    if inputs.earlier.names and not (settings.bounds or inputs.area):
        new = [date for date in stack.dates if date.opened.name not in stack.published]
        if cut := [
            one.opened.name for one in new if share_on_grid(one, inputs.lattice, stack.grid) < _LEAST_ON_GRID
        ]:
            yield f"the published grid cuts off part of {some_of(cut)}; set bounds, or give --readjust"
