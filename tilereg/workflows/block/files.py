"""The files of a mosaic's folder."""

from pathlib import Path

from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE
from tilereg.tiling.output.terrain_layers import LAYER_FILES
from tilereg.workflows.register.folder import MODEL
from tilereg.workflows.rpc import REFINED_RPC

MOSAIC, SOURCES, ITEM, SCENES = "mosaic.tif", "sources.tif", "mosaic.json", "scenes"
PRODUCT_FILES = MOSAIC, SOURCES, ITEM, *(f"{SCENES}/*/{name}" for name in (MODEL, REFINED_RPC, *LAYER_FILES))
_AT_THE_TOP = MOSAIC, SOURCES, ITEM, REPORT, REPORT_PAGE, REFUSAL, REFUSAL_PAGE


def is_own(output: Path, path: str) -> bool:
    """Whether a run writes `path`, so that it must not be taken for a scene. `output` is resolved."""
    resolved = Path(path).resolve()
    if not resolved.is_relative_to(output):
        return False
    parts = resolved.relative_to(output).parts
    if parts[:1] == (SCENES,) and len(parts) > 1:
        return (output / SCENES / parts[1] / MODEL).exists()
    return not parts or parts[0] in (*_AT_THE_TOP, SCENES) or parts[0].startswith(".")
