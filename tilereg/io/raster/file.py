"""Reads windows of a raster file, wherever the task runs."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterBlockError, RasterioError

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.raster.layout import DecodeUnits
from tilereg.io.remote import with_retries
from tilereg.urls import is_remote, redacted

# tilereg deals with missing georeferencing itself. A filter for each call would not be thread-safe.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio|rioxarray")

_SUBDATASET = re.compile(r'(NETCDF|HDF5):"?(.+?)"?:([^:]+)', re.IGNORECASE)
_ARCHIVE_SUFFIXES = ".zip", ".tar", ".gz", ".tgz"
_MAX_STAMPED_FILES = 100_000  # A Zarr store can hold millions.
_MAX_SAMPLED_FILES = 8  # A VRT can name thousands.
_SAMPLES = 32  # Of each local file, evenly spread.
_SAMPLE_BYTES = 2048
_STAMPED_BLOCKS = 24  # Along each side of a remote raster.
_PATCH_PX = 64  # The side of the patch that is read from a remote raster's centre.

Result = TypeVar("Result")


@dataclass(frozen=True)
class RasterFile:
    """A raster that pickles as its path. Each use opens its own dataset, since GDAL's are not thread-safe."""

    location: str = field(repr=False)
    """An absolute path, or whatever else GDAL opens. It may hold credentials."""
    name: str
    """What messages call it."""
    stamp: str = ""
    """Changes when the file does."""
    units: DecodeUnits | None = None
    direct: bool = False
    """Whether GDAL may read parts of a TIFF's strips."""
    vrt: str | None = field(default=None, repr=False)
    """For a raster of several files, the XML that is opened in place of `location`."""

    def read(self, reader: Callable[[rasterio.DatasetReader], Result]) -> Result:
        """Open the file for `reader`, which may be called again if a network fails."""

        def attempt() -> Result:
            with self._options(), self._open() as dataset:
                return reader(dataset)

        with self._translate_errors():
            return with_retries(self.location, attempt)

    @contextmanager
    def opened(self) -> Iterator[rasterio.DatasetReader]:
        with self._translate_errors(), self._options(), with_retries(self.location, self._open) as dataset:
            yield dataset

    def _options(self) -> rasterio.Env:
        """They hold while it is read, since a VRT opens its files only then."""
        # xarray writes x and y with no attributes, and GDAL would then turn the image upside down.
        return rasterio.Env(GTIFF_DIRECT_IO=self.direct, GDAL_NETCDF_IGNORE_XY_AXIS_NAME_CHECKS=True)

    def _open(self) -> rasterio.DatasetReader:
        return rasterio.open(self.vrt or self.location, sharing=False)

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except RasterioError as error:
            cause = str(error.__cause__ or error).replace(self.vrt or self.location, self.name)
            if is_remote(self.location):
                raise InputError(f"{self.name} cannot be read: {redacted(cause)}") from None
            if "not recognized as" in cause and not self.vrt:
                problem = "is not a raster in any format that GDAL reads"
                if Path(self.location).is_dir() or self.location.lower().endswith(_ARCHIVE_SUFFIXES):
                    problem += (
                        ", nor a product that tilereg knows; unpack it if need be, and name a file in it"
                    )
                raise InputError(f"{self.name} {problem}") from None
            message = f"{self.name} cannot be read, and may be damaged or incomplete: {cause}"
            raise InputError(message) from None


def locate(name: str) -> RasterFile:
    """Resolve a path, a URL or one of GDAL's own names, so that any worker can open it."""
    if is_remote(name):
        return RasterFile(name, redacted(name))
    path = Path(name).expanduser()
    if os.path.exists(path):  # noqa: PTH110  Unlike a Path's, it takes names of any length.
        if re.search("[\ud800-\udfff]", str(path.absolute())):
            raise InputError(
                f"{name!a} has a name that is not valid Unicode, which GDAL cannot open; rename it"
            )
        return RasterFile(str(path.absolute()), name)
    if part := _SUBDATASET.fullmatch(name):  # Workers may have another working directory.
        return RasterFile(f'{part[1]}:"{Path(part[2]).expanduser().absolute()}":{part[3]}', name)
    if name.startswith("/vsi") or ":" in name[2:]:
        return RasterFile(name, name)
    raise InputError(f"{name} does not exist")


def read_window(
    dataset: rasterio.DatasetReader, window: Window, bands: Sequence[int], content: RasterContent
) -> tuple[Array, Array | None]:
    """Return (bands, rows, columns) in the content's type, and where the mask band says that there is data."""
    area = (window.top, window.bottom), (window.left, window.right)
    if content.iq_bands:
        real, imaginary = dataset.read([1, 2], window=area, out_dtype="float32")
        pixels = (real + 1j * imaginary)[None]
    elif len(set(dataset.dtypes)) > 1:  # rasterio reads only bands of one type together.
        pixels = np.stack([dataset.read(band, window=area).astype(content.dtype) for band in bands])
    else:
        pixels = dataset.read(list(bands), window=area).astype(content.dtype, copy=False)
    if not content.masked:
        return pixels, None
    others = set(dataset.indexes) - {band.index for band in content.bands}
    for index in others:
        if dataset.colorinterp[index - 1] == ColorInterp.alpha:
            return pixels, dataset.read(index, window=area) > 0
    return pixels, dataset.read_masks(bands[0], window=area) > 0


def file_stamps(path: Path) -> list[tuple[str, int, int]]:
    """The size and time of a file, or of each file in a folder."""
    files = sorted(islice(path.rglob("*"), _MAX_STAMPED_FILES)) if path.is_dir() else [path]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]


def raster_stamp(location: str, dataset: rasterio.DatasetReader) -> str:
    """Changes with the raster, but not with the folder of a local one."""
    local = [_local_file(name) for name in dataset.files]
    paths = [path for path in local if path]
    stamps = [file_stamps(path) for path in paths]
    if not paths or len(paths) < len(local):
        return digest(redacted(location), stamps, _remote_samples(dataset))
    # Two products can hold files of the same name, size and time.
    samples = [_sampled_bytes(path) for path in paths[:_MAX_SAMPLED_FILES]]
    return digest(location.replace(str(paths[0].parent), ""), stamps, samples)


def _sampled_bytes(path: Path) -> list[bytes]:
    samples = []
    with suppress(OSError), path.open("rb", buffering=0) as file:
        for offset in np.linspace(0, path.stat().st_size, _SAMPLES, endpoint=False, dtype=int).tolist():
            file.seek(offset)
            samples.append(file.read(_SAMPLE_BYTES))
    return samples


def _remote_samples(dataset: rasterio.DatasetReader) -> list[object]:
    """GDAL gives no time for a remote file, so the places of its blocks and a patch of it stand in."""
    stamps: list[object] = []
    rows, columns = np.ceil(np.divide(dataset.shape, dataset.block_shapes[0])).astype(int)
    blocks = Window(0, 0, columns - 1, rows - 1).lattice(_STAMPED_BLOCKS).astype(int)
    with suppress(RasterBlockError):
        for column, row in np.unique(blocks, axis=0):
            stamps.append(dataset.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=1))
    top, left = dataset.height // 2, dataset.width // 2
    patch = (top, min(top + _PATCH_PX, dataset.height)), (left, min(left + _PATCH_PX, dataset.width))
    return [*stamps, dataset.tags(), dataset.read(1, window=patch).tobytes()]


def _local_file(name: str) -> Path | None:
    """The local file that is, or whose archive holds, what GDAL calls `name`."""
    inner = re.sub(r"^/vsi(zip|tar|gzip)/|[{}]", "", name) if name.startswith("/vsi") else name
    with suppress(OSError):
        return next((path for path in (Path(inner), *Path(inner).parents) if path.is_file()), None)
    return None
