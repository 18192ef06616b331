"""Tells a raw scene that has been parted from its sensor model, so that it is not silently placed without."""

import re
from pathlib import PurePosixPath

from rasterio.io import DatasetReader

from tilereg.io.products.archive import folder_of
from tilereg.io.products.sentinel1.layout import CHANNEL_NAME

# The names of raw images, and the files that their models are in.
_MODEL_FILES = (
    (r"GF3.*_L1[AB]_.*", "its .meta.xml or .rpc"),
    (r"ICEYE.*_GRD_.*", "{stem}.xml"),
    (r"(IMG|DIM)_.*_SEN_.*", "its RPC_*.XML"),
    (r".*-[PMA]1BS-.*", "{stem}.RPB"),
)


def missing_model_warnings(dataset: DatasetReader, name: str) -> list[str]:
    """For an image that has no sensor model: a warning, if its name or its tags show it to be raw."""
    missing = _model_file(dataset) if dataset.transform.is_identity else None
    if missing is None:
        return []
    outcome = (
        "placed by its ground control points, which miss the relief" if dataset.gcps[0] else "a plain picture"
    )
    return [
        f"{name} is a raw scene, but {missing} cannot be found. Without that sensor model, it is {outcome}"
    ]


def _model_file(dataset: DatasetReader) -> str | None:
    stem = PurePosixPath(folder_of(dataset.name)[1]).stem
    maker = " ".join(dataset.tags().get(f"TIFFTAG_{name}", "") for name in ("SOFTWARE", "IMAGEDESCRIPTION"))
    if CHANNEL_NAME.fullmatch(stem) or maker.lstrip().startswith("Sentinel-1"):
        return f"annotation/{stem}.xml"
    found = (file for pattern, file in _MODEL_FILES if re.fullmatch(pattern, stem, re.IGNORECASE))
    return next((file.format(stem=stem) for file in found), None)
