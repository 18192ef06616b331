"""Writes each placed scene's model and, for a raw one, its refined RPC."""

from pathlib import Path

from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.model_file import model_text
from tilereg.models.mapping import Model
from tilereg.workflows.block import files
from tilereg.workflows.block.footprints import window_of
from tilereg.workflows.block.inputs import Inputs
from tilereg.workflows.block.placing import Placed
from tilereg.workflows.register.result import MODEL
from tilereg.workflows.rpc import REFINED_RPC, refined_rpc

_PROBES = 64


def write_scene_files(folder: Path, inputs: Inputs, one: Placed) -> RpcFit | None:
    own = folder / files.SCENES / one.opened.name
    own.mkdir(parents=True)
    window = window_of(one.outline)
    model = Model(inputs.reference_geometry, one.mapping, window)
    (own / MODEL).write_text(model_text(model), "utf-8")
    if not one.mapping.raw:
        return None
    probes = window.lattice(_PROBES)
    rpc = refined_rpc(one.mapping, probes[one.mapping.image.extent.contains(one.mapping.to_image(probes))])
    if rpc:
        (own / REFINED_RPC).write_text(rpc_text(rpc.rpc), "ascii")
    return rpc
