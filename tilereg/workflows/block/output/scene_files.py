"""Writes the files that each placed scene gets, beside any of its pixels."""

from pathlib import Path

from tilereg.geometry.grid import Grid
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.geometry.window import Window
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.model_file import model_text
from tilereg.models.mapping import Model, TransferredMapping
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.terrain_layers import LAYER_FILES, TerrainLayers
from tilereg.workflows.block import files
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.footprints import window_of
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.register.folder import MODEL
from tilereg.workflows.rpc import REFINED_RPC, refined_rpc

_RPC_POINTS_A_SIDE = 64


def write_model(
    draft: Path, inputs: BlockInputs, placed: PlacedScene, covers: Window | None = None
) -> RpcFit | None:
    """Write a scene's model and, for a raw scene, its refined RPC. By default the model `covers` the scene."""
    folder, window, mapping = (
        draft / files.SCENES / placed.opened.name,
        window_of(placed.outline),
        placed.mapping,
    )
    folder.mkdir(parents=True)
    (folder / MODEL).write_text(
        model_text(Model(inputs.reference_geometry, mapping, covers or window)), "utf-8"
    )
    if not mapping.raw:
        return None
    points = window.lattice(_RPC_POINTS_A_SIDE)
    if rpc := refined_rpc(mapping, window, points[mapping.image.extent.contains(mapping.to_image(points))]):
        (folder / REFINED_RPC).write_text(rpc_text(rpc.rpc), "ascii")
    return rpc


def write_terrain_layers(
    draft: Path, placed: PlacedScene, grid: Grid, window: Window, runner: Runner
) -> None:
    """A scene's layover, shadow and incidence, on a `window` of the output's grid."""
    layers = TerrainLayers(TransferredMapping.onto(grid, placed.mapping, window), window)
    layers.write([draft / files.SCENES / placed.opened.name / name for name in LAYER_FILES], runner)
