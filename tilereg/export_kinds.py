"""The exports that there are. It imports nothing heavy, since `--help` lists them."""

import os
from pathlib import Path

from tilereg.errors import InputError

EXPORT_SUFFIXES = {
    "geojson": (".geojson", ".json"),
    "points": (".points",),
    "gcps": (".vrt",),
    "shifts": (".tif", ".tiff"),
    "georeferenced": (".vrt", ".tif", ".tiff"),
}


def export_kind(path: str | os.PathLike[str], option: str = "kind") -> str:
    """The export that a file's suffix stands for. `option` is how the user would name another."""
    kinds = [kind for kind, suffixes in EXPORT_SUFFIXES.items() if Path(path).suffix.lower() in suffixes]
    if len(kinds) != 1:
        choices = " or ".join(f"{option} {kind}" for kind in kinds or EXPORT_SUFFIXES)
        raise InputError(f"the name {path} does not say what to export; give {choices}")
    return kinds[0]
