"""What tells a raster from an earlier one of the same name."""

import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterBlockError

from tilereg.geometry.window import Window

_MOST_FILES, _BLOCKS_ALONG, _PATCH_PX = 100_000, 24, 64


def file_stamps(path: Path) -> list[tuple[str, int, int]]:
    """The size and time of a file, or of each file in a folder."""
    files = sorted(islice(path.rglob("*"), _MOST_FILES)) if path.is_dir() else [path]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]


def raster_stamps(dataset: rasterio.DatasetReader) -> list[object]:
    """A remote file has no time that GDAL passes on, so its blocks' sizes and a few pixels stand in."""
    local = [_holder(name) for name in dataset.files]
    stamps: list[object] = [file_stamps(path) for path in local if path]
    if local and all(local):
        return stamps
    rows, columns = np.ceil(np.divide(dataset.shape, dataset.block_shapes[0])).astype(int)
    with suppress(RasterBlockError):
        for column, row in np.unique(
            Window(0, 0, columns - 1, rows - 1).lattice(_BLOCKS_ALONG).astype(int), axis=0
        ):
            stamps.append(dataset.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=1))
    top, left = dataset.height // 2, dataset.width // 2
    patch = (top, min(top + _PATCH_PX, dataset.height)), (left, min(left + _PATCH_PX, dataset.width))
    return [*stamps, dataset.tags(), dataset.read(1, window=patch).tobytes()]


def _holder(name: str) -> Path | None:
    """The local file that is, or whose archive holds, what GDAL calls `name`."""
    inner = re.sub(r"^/vsi(zip|tar|gzip)/|[{}]", "", name) if name.startswith("/vsi") else name
    with suppress(OSError):
        return next((path for path in (Path(inner), *Path(inner).parents) if path.is_file()), None)
    return None
