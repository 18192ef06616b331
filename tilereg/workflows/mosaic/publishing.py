"""Writes a mosaic's files, which take their places together or not at all."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import shapely

from tilereg.geometry.base import Link
from tilereg.geometry.window import Window
from tilereg.io.results.mosaic_reports import MosaicReport
from tilereg.io.stac.item import stac_item_json
from tilereg.report.figures.pictures import stretched
from tilereg.report.pages.mosaic import mosaic_page
from tilereg.report.views import MosaicViews, Seam
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows import previews
from tilereg.workflows.block import files
from tilereg.workflows.block.adjustment import AdjustedBlock
from tilereg.workflows.block.footprints import on_grid, window_of
from tilereg.workflows.block.inputs import BlockInputs, SkippedScene
from tilereg.workflows.block.output.folder import BlockFolder
from tilereg.workflows.block.output.scene_files import write_model, write_terrain_layers
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.findings import mosaic_report

_SEAMS_SHOWN = 3
_SEAM_CHIP_PX = 200


class MosaicFolder(BlockFolder[MosaicReport]):
    def __init__(self, path: Path) -> None:
        super().__init__(path, files.MOSAIC_FILES, "mosaic", MosaicReport)


def publish_mosaic(
    output: MosaicFolder,
    inputs: BlockInputs,
    block: AdjustedBlock,
    skipped: Sequence[SkippedScene],
    composer: Composer,
    runner: Runner,
) -> MosaicReport:
    """Raises InputError, and publishes nothing, if a scene that was read has changed meanwhile."""
    grid = composer.grid
    with output.publishing() as draft:
        composer.write(draft, runner)
        with runner.stage("Writing the report"):
            rpcs = {one.opened.name: write_model(draft, inputs, one) for one in composer.shown}
            if inputs.settings.terrain_layers:
                for one, outline in zip(composer.shown, composer.outlines, strict=True):
                    write_terrain_layers(draft, one, grid, window_of(outline) & grid.extent, runner)
            times = [one.opened.acquired for one in composer.shown]
            item = stac_item_json(output.path.name or "mosaic", grid, times, files.MOSAIC, files.SOURCES)
            (draft / files.ITEM).write_text(item, "utf-8")
            report = mosaic_report(inputs, block, skipped, composer, rpcs)
            outlines = {one.name: on_grid(one.outline, inputs.lattice, grid) for one in block.scenes}
            outlines |= {
                one.opened.name: outline
                for one, outline in zip(composer.shown, composer.outlines, strict=True)
            }
            references = [on_grid(one.outline, inputs.lattice, grid) for one in inputs.references]
            seams = _worst_seams(inputs, block, composer, report, runner)
            overview = previews.raster_overview(draft / files.MOSAIC)
        views = MosaicViews(grid, grid.extent, outlines, references, overview, seams)
        report = output.write_report(draft, report, partial(mosaic_page, views=views), runner)
        inputs.check_unchanged(block.scenes_read(composer.resampled))
    composer.remember_tiles()
    return report


def publish_refusal(
    output: MosaicFolder,
    inputs: BlockInputs,
    block: AdjustedBlock,
    skipped: Sequence[SkippedScene],
    runner: Runner,
) -> MosaicReport:
    outlines = {one.name: one.outline for one in block.scenes}
    references = [one.outline for one in inputs.references]
    area = window_of(shapely.GeometryCollection([*outlines.values(), *references]))
    report, views = (
        mosaic_report(inputs, block, skipped, None, {}),
        MosaicViews(inputs.lattice, area, outlines, references),
    )
    with output.publishing(replaces_result=False) as draft:
        return output.write_report(draft, report, partial(mosaic_page, views=views), runner)


def _worst_seams(
    inputs: BlockInputs, block: AdjustedBlock, composer: Composer, report: MosaicReport, runner: Runner
) -> list[Seam]:
    """Pictures of both scenes at the middle of the overlaps that are left furthest apart."""
    indexes = {one.opened.name: index for index, one in enumerate(composer.shown)}
    measured = [
        (row.after_px.median, row, pair.ties)
        for row, pair in zip(report.overlaps, block.pairs[len(report.reference_matches) :], strict=True)
        if row.after_px and pair.ties and {row.first, row.second} <= indexes.keys()
    ]
    worst, tiles = sorted(measured, key=lambda seam: -seam[0])[:_SEAMS_SHOWN], []
    for _, row, ties in worst:
        ground_px = Link(inputs.lattice, composer.grid)(ties.ground_px(ties.read(), block.mappings))
        corner = (previews.most_central(ground_px) - _SEAM_CHIP_PX / 2).astype(int).tolist()
        window = Window(0, 0, _SEAM_CHIP_PX, _SEAM_CHIP_PX).moved(*corner)
        tiles.append([composer.layer(indexes[name]).tile(window) for name in (row.first, row.second)])
    chips = previews.sample_chips(tiles, runner, "Drawing the seams")
    return [
        Seam(row, *stretched(first), *stretched(second))
        for (_, row, _), (first, second) in zip(worst, chips, strict=True)
    ]
