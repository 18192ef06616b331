"""Opens a Zarr store, on disk or at a URL, as xarray wrote it. GDAL does not find the CRS where xarray puts it."""

import asyncio
import warnings
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import MemoryStore

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.io.products import vsi
from tilereg.io.products.archive import folder_of
from tilereg.io.raster.file import RasterFile
from tilereg.io.text import check_size

_CHUNK_LIMIT_BYTES = 1024**3


def open_zarr(file: RasterFile) -> xr.Dataset:
    """Each image is chunked as it is stored."""
    remote = vsi.is_virtual(file.location)
    try:
        with warnings.catch_warnings(action="ignore"):
            store = _VirtualStore(file.location) if remote else file.location
            dataset = xr.open_zarr(store, decode_coords="all", chunks=None, consolidated=remote or None)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        kind = "a Zarr store with consolidated metadata" if remote else "a Zarr store"
        raise InputError(f"{file.name} is not {kind} as xarray writes them, or is damaged: {error}") from None
    for key, one in list(dataset.data_vars.items()):
        lazy = indexing.LazilyIndexedArray(_NamedErrors(one.variable, file.name))
        variable = xr.Variable(one.dims, lazy, one.attrs, one.encoding)
        dataset[key] = variable.chunk(one.encoding.get("preferred_chunks", {}))
    return dataset


class _NamedErrors(BackendArray):
    """A variable whose damaged chunks are reported with the store's name."""

    def __init__(self, variable: xr.Variable, name: str) -> None:
        self.shape, self.dtype = variable.shape, variable.dtype
        self._variable, self._name = variable, name

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        try:
            return np.asarray(self._variable[key])
        except (OSError, ValueError, RuntimeError, EOFError) as error:
            raise InputError(
                f"{self._name} cannot be read, and may be damaged or incomplete: {error}"
            ) from None


class _VirtualStore(MemoryStore):
    """Fetches each key through GDAL, and so with the credentials and retries of every other input."""

    def __init__(self, location: str) -> None:
        super().__init__(read_only=True)
        self._location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _VirtualStore) and other._location == self._location

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: Any = None
    ) -> Buffer | None:
        folder, name = folder_of(self._location)
        location = folder.gdal_path(f"{name}/{key}")
        content = await asyncio.to_thread(vsi.read_start, location, _CHUNK_LIMIT_BYTES + 1)
        if content is None:
            return None
        check_size(len(content), _CHUNK_LIMIT_BYTES, folder.describe(f"{name}/{key}"))
        prototype = prototype or default_buffer_prototype()
        return await MemoryStore({key: prototype.buffer.from_bytes(content)}).get(key, prototype, byte_range)
