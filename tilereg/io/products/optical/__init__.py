"""Map-projected optical products whose bands are separate files."""

import re
from pathlib import Path

from tilereg.io.products.archive import Files, Folder, Tar, VirtualFolder, Zip, folder_of
from tilereg.io.products.optical import landsat, sentinel2
from tilereg.io.products.optical.product import OpticalProduct

__all__ = ["OpticalProduct", "open_optical"]

# An unpacked archive may have gained a folder above Sentinel-2's GRANULE/*/IMG_DATA/R10m.
_DEPTH = 6
_METADATA = re.compile(f"{sentinel2.METADATA}|{landsat.METADATA}", re.IGNORECASE)


def open_optical(location: str) -> OpticalProduct | None:
    """Read a product's folder, archive or metadata file. Returns None for anything else."""
    folder, name = folder_of(location)
    files: Files
    if _METADATA.fullmatch(name) or (name == "manifest.safe" and folder.name.startswith("S2")):
        files = folder
    elif isinstance(folder, VirtualFolder):
        if not (name.startswith("S2") and name.lower().endswith(".zip")):
            return None
        files = folder.archive(name)
    elif (path := Path(location)).is_dir():
        files = Folder(path)
    elif path.suffix.lower() in (".zip", ".tar") and path.is_file():
        files = Zip(path) if path.suffix.lower() == ".zip" else Tar(path)
    else:
        return None
    names = [name] if _METADATA.fullmatch(name) else _without_hidden(files.names() or [])
    if metadata := sentinel2.find_metadata(files, names):
        return sentinel2.read(Folder(files.path, _DEPTH) if isinstance(files, Folder) else files, metadata)
    return landsat.read(files, names)


def _without_hidden(names: list[str]) -> list[str]:
    """macOS adds a hidden twin of each file to the archives that it makes."""
    return [name for name in names if not name.rpartition("/")[2].startswith(".")]
