"""The files of a mosaic's folder, and of a stack's."""

from pathlib import Path

from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE
from tilereg.tiling.output.terrain_layers import LAYER_FILES
from tilereg.workflows.register.folder import MODEL, RASTER
from tilereg.workflows.rpc import REFINED_RPC

MOSAIC, SOURCES, ITEM, SCENES = "mosaic.tif", "sources.tif", "mosaic.json", "scenes"
COLLECTION, CUBE, DATE_ITEM = "collection.json", "stack.zarr", "item.json"
_OF_EACH_SCENE = MODEL, REFINED_RPC, *LAYER_FILES
MOSAIC_FILES = MOSAIC, SOURCES, ITEM, *(f"{SCENES}/*/{name}" for name in _OF_EACH_SCENE)
STACK_FILES = COLLECTION, CUBE, *(f"{SCENES}/*/{name}" for name in (*_OF_EACH_SCENE, RASTER, DATE_ITEM))
_AT_THE_TOP = MOSAIC, SOURCES, ITEM, REPORT, REPORT_PAGE, REFUSAL, REFUSAL_PAGE


def is_own(output: Path, path: str) -> bool:
    """Whether a run writes `path`, so that it must not be taken for a scene. `output` is resolved."""
    resolved = Path(path).resolve()
    if not resolved.is_relative_to(output):
        return False
    parts = resolved.relative_to(output).parts
    if parts[:1] == (SCENES,) and len(parts) > 1:
        return (output / SCENES / parts[1] / MODEL).exists()
    if parts[:1] in ((COLLECTION,), (CUBE,)):  # Beside a mosaic, these may be the user's own.
        return (output / ".tilereg" / "stack").is_dir()
    return not parts or parts[0] in (*_AT_THE_TOP, SCENES) or parts[0].startswith(".")
