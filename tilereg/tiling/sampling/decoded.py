"""Decodes each part of a compressed or remote raster once in a process, however many tiles and passes read it.

The pixels go to a temporary file that has no name, so memory stays flat and no crash leaves it behind.
"""

import math
import shutil
import tempfile
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import rasterio

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.raster.file import RasterFile, read_window
from tilereg.io.raster.layout import CELL_PX
from tilereg.tiling.execution.machine import temporary_folder

_MOST_RASTERS = 8
_IDLE_SECONDS = 60
_SPARE_BYTES = 2 * 1024**3
_MOST_BYTES_IN_MEMORY = 128 * 1024**2


def read_pixels(
    file: RasterFile, window: Window, bands: Sequence[int], content: RasterContent
) -> tuple[Array, Array | None]:
    """Return (bands, rows, columns) in the file's type, and where its mask band says that there is data."""
    if file.units and (decoded := _CACHE.of(file, tuple(bands), content)).usable:
        try:
            return decoded.read(window)
        except OSError:  # The disk has filled up.
            decoded.usable = False
    return file.read(partial(read_window, window=window, bands=bands, content=content))


class _DecodedRaster:
    """The cells of a raster that have been decoded so far, appended to a temporary file. Threads may share it."""

    def __init__(self, file: RasterFile, bands: tuple[int, ...], content: RasterContent) -> None:
        assert file.units is not None
        self._file, self._units, self._bands, self._content = file, file.units, bands, content
        self._offsets: dict[Window, int] = {}
        self._decoding: dict[Window, threading.Lock] = defaultdict(threading.Lock)
        self._decoded: set[Window] = set()
        self._lock = threading.Lock()
        folder = temporary_folder()
        try:
            size_bytes = math.prod(self._units.extent.shape) * (len(bands) * content.dtype.itemsize + 1)
            self.usable = _has_room(folder, size_bytes)
            self._disk = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._disk.close)
        except OSError:
            self.usable = False

    def read(self, window: Window) -> tuple[Array, Array | None]:
        for unit in self._units.touching(window):
            with self._lock:
                decoding = self._decoding[unit]
            with decoding:
                if unit not in self._decoded:
                    self._file.read(partial(self._decode, unit=unit))
                    self._decoded.add(unit)
        pixels = np.empty((len(self._bands), *window.shape), self._content.dtype)
        valid = np.empty((1, *window.shape), bool) if self._content.masked else None
        for cell in (window.reduced(CELL_PX).enlarged(CELL_PX) & self._units.extent).split(CELL_PX):
            part, offset = cell & window, self._offsets[cell]
            for whole in (pixels,) if valid is None else (pixels, valid):
                stored = np.empty((len(whole), *cell.shape), whole.dtype)
                with self._lock:
                    self._disk.seek(offset)
                    offset += self._disk.readinto(stored.data)
                whole[:, *part.within(window)] = stored[:, *part.within(cell)]
        return pixels, None if valid is None else valid[0]

    def _decode(self, dataset: rasterio.DatasetReader, unit: Window) -> None:
        for strip in unit.split(self._units.width, CELL_PX * self._units.cells_at_once):
            pixels, valid = read_window(dataset, strip, self._bands, self._content)
            for cell in strip.split(CELL_PX):
                stored = pixels[:, *cell.within(strip)].tobytes()
                stored += b"" if valid is None else valid[cell.within(strip)].tobytes()
                with self._lock:
                    self._offsets[cell] = self._disk.seek(0, 2)
                    if self._disk.write(stored) < len(stored):
                        raise OSError("the disk is full")


def _has_room(folder: str, size_bytes: int) -> bool:
    """A folder that lies in memory takes only small rasters."""
    mounts = [
        one
        for one in psutil.disk_partitions(all=True)
        if Path(folder).resolve().is_relative_to(one.mountpoint)
    ]
    if mounts and max(reversed(mounts), key=lambda one: len(one.mountpoint)).fstype in ("tmpfs", "ramfs"):
        return size_bytes <= _MOST_BYTES_IN_MEMORY
    return shutil.disk_usage(folder).free > 2 * size_bytes + _SPARE_BYTES


class _Cache:
    """The rasters that were read last. They go once all are idle, since a worker outlives its jobs."""

    def __init__(self) -> None:
        self._rasters: dict[object, _DecodedRaster] = {}
        self._lock, self._used = threading.Lock(), 0.0

    def of(self, file: RasterFile, bands: tuple[int, ...], content: RasterContent) -> _DecodedRaster:
        with self._lock:
            if not self._rasters:
                threading.Thread(target=self._clear_when_idle, daemon=True).start()
            key, self._used = (file, bands, content.iq_bands), time.monotonic()
            self._rasters[key] = raster = self._rasters.pop(key, None) or _DecodedRaster(file, bands, content)
            if len(self._rasters) > _MOST_RASTERS:
                del self._rasters[next(iter(self._rasters))]
            return raster

    def _clear_when_idle(self) -> None:
        while True:
            time.sleep(_IDLE_SECONDS)
            with self._lock:
                if time.monotonic() - self._used > _IDLE_SECONDS:
                    return self._rasters.clear()


_CACHE = _Cache()
