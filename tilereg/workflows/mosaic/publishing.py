"""Writes a mosaic's files, which take their places together or not at all."""

from collections.abc import Sequence
from pathlib import Path

import shapely

from tilereg.errors import InputError
from tilereg.geometry.base import Link
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.geometry.window import Window
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.model_file import model_text
from tilereg.io.results.mosaic_reports import MosaicReport
from tilereg.io.stac.item import stac_item_json
from tilereg.models.mapping import Model, TransferredMapping
from tilereg.report.figures.pictures import stretched
from tilereg.report.pages.mosaic import mosaic_page
from tilereg.report.views import MosaicViews, Seam
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.terrain_layers import LAYER_FILES, TerrainLayers
from tilereg.workflows import previews
from tilereg.workflows.block import files
from tilereg.workflows.block.adjustment import AdjustedBlock, PlacedScene
from tilereg.workflows.block.footprints import on_grid, window_of
from tilereg.workflows.block.inputs import BlockInputs, SkippedScene
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.findings import mosaic_report
from tilereg.workflows.mosaic.folder import MosaicFolder
from tilereg.workflows.register.folder import MODEL
from tilereg.workflows.rpc import REFINED_RPC, refined_rpc

_RPC_POINTS_A_SIDE = 64
_SEAMS_SHOWN = 3
_SEAM_CHIP_PX = 200


def publish_mosaic(
    output: MosaicFolder,
    inputs: BlockInputs,
    block: AdjustedBlock,
    skipped: Sequence[SkippedScene],
    composer: Composer,
    runner: Runner,
) -> MosaicReport:
    """Raises InputError, and publishes nothing, if a scene has changed meanwhile."""
    grid = composer.grid
    with output.publishing() as draft:
        composer.write(draft, runner)
        with runner.stage("Writing the report"):
            rpcs = {one.opened.name: _write_scene_files(draft, inputs, one) for one in composer.shown}
            if inputs.settings.terrain_layers:
                _write_terrain_layers(draft, composer, runner)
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
        report = _write_report(draft, output.report_names(refused=False), report, views, runner)
        if changed := next(filter(inputs.has_changed, block.scenes), None):
            raise InputError(f"{changed.scene.name} changed during the run")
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
        return _write_report(draft, output.report_names(refused=True), report, views, runner)


def _write_report(
    draft: Path, names: tuple[str, str], report: MosaicReport, views: MosaicViews, runner: Runner
) -> MosaicReport:
    report = report.model_copy(update={"seconds": dict(runner.seconds)})
    (draft / names[0]).write_text(report.as_json(), "utf-8")
    (draft / names[1]).write_text(mosaic_page(report, views), "utf-8")
    return report


def _write_scene_files(draft: Path, inputs: BlockInputs, placed: PlacedScene) -> RpcFit | None:
    """Write a scene's model and, for a raw scene, its refined RPC."""
    folder, window, mapping = (
        draft / files.SCENES / placed.opened.name,
        window_of(placed.outline),
        placed.mapping,
    )
    folder.mkdir(parents=True)
    (folder / MODEL).write_text(model_text(Model(inputs.reference_geometry, mapping, window)), "utf-8")
    if not mapping.raw:
        return None
    points = window.lattice(_RPC_POINTS_A_SIDE)
    if rpc := refined_rpc(mapping, window, points[mapping.image.extent.contains(mapping.to_image(points))]):
        (folder / REFINED_RPC).write_text(rpc_text(rpc.rpc), "ascii")
    return rpc


def _write_terrain_layers(draft: Path, composer: Composer, runner: Runner) -> None:
    """Each scene's own, on the part of the mosaic's grid that it covers."""
    for placed, outline in zip(composer.shown, composer.outlines, strict=True):
        window, folder = window_of(outline) & composer.grid.extent, draft / files.SCENES / placed.opened.name
        layers = TerrainLayers(TransferredMapping.onto(composer.grid, placed.mapping, window), window)
        layers.write([folder / name for name in LAYER_FILES], runner)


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
