"""Reads windows of a raster file, wherever the task runs."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.window import Window
from tilereg.io.bands import Band, Content
from tilereg.io.layout import Units
from tilereg.io.remote import patiently
from tilereg.urls import is_remote

# tilereg deals with missing georeferencing itself. A filter for each call would not be thread-safe.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio|rioxarray")

_STALE_TAGS = ("STATISTICS_", "TIFFTAG_", "NETCDF_", "AREA_OR_POINT", "OVR_RESAMPLING_ALG", "_FillValue")


Result = TypeVar("Result")


@dataclass(frozen=True)
class RasterFile:
    """Pickles as a path. Each use opens its own dataset, since GDAL's are not thread-safe."""

    location: str = field(repr=False)
    """An absolute path, or whatever else GDAL opens. It may hold credentials."""
    name: str
    """What messages call it."""
    stamp: str = ""
    """Changes when the file does."""
    units: Units | None = None
    direct: bool = False

    def read(self, reader: Callable[[rasterio.DatasetReader], Result]) -> Result:
        """Open the file for `reader`, which may be called again if a network fails."""

        def attempt() -> Result:
            with self._open() as dataset:
                return reader(dataset)

        with self._explaining():
            return patiently(self.location, attempt)

    @contextmanager
    def opened(self) -> Iterator[rasterio.DatasetReader]:
        with self._explaining(), patiently(self.location, self._open) as dataset:
            yield dataset

    def _open(self) -> rasterio.DatasetReader:
        with rasterio.Env(GTIFF_DIRECT_IO=self.direct):
            return rasterio.open(self.location, sharing=False)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except RasterioError as error:
            cause = str(error.__cause__ or error).replace(self.location, self.name)
            if is_remote(self.location):
                raise InputError(f"{self.name} cannot be read: {cause}") from None
            if "not recognized as" in cause:
                raise InputError(f"{self.name} is not a raster in any format that GDAL reads") from None
            raise InputError(
                f"{self.name} cannot be read, and may be damaged or incomplete: {cause}"
            ) from None


def read_window(
    dataset: rasterio.DatasetReader, window: Window, bands: Sequence[int], content: Content
) -> tuple[Array, Array | None]:
    """Return (bands, rows, columns) in the file's type, and where its mask band says that there is data."""
    area = (window.top, window.bottom), (window.left, window.right)
    if content.paired:
        real, imaginary = dataset.read([1, 2], window=area, out_dtype="float32")
        return (real + 1j * imaginary)[None], None
    pixels = dataset.read(list(bands), window=area)
    if not content.masked:
        return pixels, None
    if ColorInterp.alpha in dataset.colorinterp:
        return pixels, dataset.read(dataset.colorinterp.index(ColorInterp.alpha) + 1, window=area) > 0
    return pixels, dataset.read_masks(bands[0], window=area) > 0


def content_of(dataset: rasterio.DatasetReader) -> Content:
    details = dataset.descriptions, dataset.colorinterp, dataset.scales, dataset.offsets, dataset.units
    bands = tuple(
        Band(index, name, colour.name, scale, offset, unit or None, _lasting(dataset.tags(index)))
        for index, name, colour, scale, offset, unit in zip(dataset.indexes, *details, strict=True)
        if colour != ColorInterp.alpha or dataset.count == 1
    )
    return Content(
        bands=bands,
        dtype=np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64")),
        nodata=dataset.nodata,
        masked=len(bands) < dataset.count or MaskFlags.per_dataset in dataset.mask_flag_enums[0],
        palette=dataset.colormap(1) if bands[0].colour == "palette" else None,
        tags=_lasting(dataset.tags()),
        timed=dataset.count > 1 and any(key.lower() == "netcdf_dim_time" for key in dataset.tags(1)),
    )


def _lasting(tags: dict[str, str]) -> dict[str, str]:
    """The tags that are still true of a resampled copy."""
    return {key: value for key, value in tags.items() if not key.startswith(_STALE_TAGS)}
