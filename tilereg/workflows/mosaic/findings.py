"""Adds what only a mosaic has to a block's report."""

from collections.abc import Sequence

from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.results.mosaic_reports import MosaicReport, UsedScene
from tilereg.workflows.block.adjustment import AdjustedBlock
from tilereg.workflows.block.inputs import BlockInputs, SkippedScene
from tilereg.workflows.block.output.findings import block_report, grid_summary
from tilereg.workflows.mosaic.composing import Composer


def mosaic_report(
    inputs: BlockInputs,
    block: AdjustedBlock,
    skipped: Sequence[SkippedScene],
    composer: Composer | None,
    rpcs: dict[str, RpcFit | None],
) -> MosaicReport:
    """Without a `composer`, the report is that of a refusal. Its timings are still to be added."""
    common = block_report(inputs, block, skipped, composer.shown if composer else [], rpcs)
    if composer is None:
        return MosaicReport.of(common, mosaic=None)
    return MosaicReport.of(
        common,
        warnings=common.warnings + composer.bands.warnings,
        scenes=[_with_values(row, composer) if isinstance(row, UsedScene) else row for row in common.scenes],
        mosaic=grid_summary(composer.grid),
        tiles=composer.tiles,
        layout=composer.bands.layout,
    )


def _with_values(row: UsedScene, composer: Composer) -> UsedScene:
    """Give the scene its number in `sources.tif`, and say how its values were changed."""
    index, balanced = row.number - 1, composer.gains_and_offsets
    gain, offset = (None, None) if balanced is None else balanced[index].tolist()
    converted = composer.bands.of_scene[row.name].is_converted or None
    return row.model_copy(
        update={"number": composer.numbers[index], "converted": converted, "gain": gain, "offset": offset}
    )
