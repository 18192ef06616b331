"""Files that are not rasters, read through GDAL's virtual file systems.

A product's XML then takes the same route as its pixels, with the same credentials, headers and proxy.
rasterio has no function for this, so the GDAL that it has loaded is called directly.
"""

import ctypes
import os
import re
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import rasterio
import rasterio._base
from rasterio.errors import RasterioIOError
from rasterio.session import Session

from tilereg.errors import InputError
from tilereg.io.remote import with_retries
from tilereg.urls import is_remote

Result = TypeVar("Result")

# Object stores answer 403 for a missing file where the caller may not list the bucket.
_REFUSED = re.compile(r"code\D{0,3}(40[0134]|410)")
_NO_SUCH_FILE = re.compile(r"No such file|does not exist|Access ?Denied", re.IGNORECASE)
_HANDLE, _TEXT, _SIZE = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_size_t
_SIGNATURES = {
    "VSIErrorReset": (None, []),
    "VSIGetLastErrorMsg": (_TEXT, []),
    "VSIFOpenExL": (_HANDLE, [_TEXT, _TEXT, ctypes.c_int]),
    "VSIFSeekL": (ctypes.c_int, [_HANDLE, ctypes.c_uint64, ctypes.c_int]),
    "VSIFTellL": (ctypes.c_uint64, [_HANDLE]),
    "VSIFReadL": (_SIZE, [_TEXT, _SIZE, _SIZE, _HANDLE]),
    "VSIFCloseL": (ctypes.c_int, [_HANDLE]),
    "VSIReadDirRecursive": (ctypes.POINTER(_TEXT), [_TEXT]),
    "CSLCount": (ctypes.c_int, [_HANDLE]),
    "CSLDestroy": (None, [_HANDLE]),
}


def is_virtual(location: str) -> bool:
    return is_remote(location) or location.startswith("/vsi")


def virtual_path(location: str) -> str:
    """GDAL's own name for a URL."""
    scheme, _, rest = location.partition("://")
    if location.startswith("/vsi"):
        return location
    return (
        f"/vsicurl/{location}"
        if scheme.lower() in ("http", "https", "ftp")
        else f"/vsi{scheme.lower()}/{rest}"
    )


def read_start(location: str, most_bytes: int) -> bytes | None:
    """Return a file's content, up to so many bytes, or None if there is no such file."""
    gdal = _gdal()

    def attempt() -> bytes | None:
        gdal.VSIErrorReset()
        handle = gdal.VSIFOpenExL(os.fsencode(virtual_path(location)), b"rb", True)
        if not handle:
            cause = gdal.VSIGetLastErrorMsg().decode(errors="replace")
            # With its status in the message, the caller knows whether to ask again, or without HEAD.
            if not is_remote(location) or _NO_SUCH_FILE.search(cause):
                return None
            raise RasterioIOError(cause or "there is no answer")
        try:
            gdal.VSIFSeekL(handle, 0, os.SEEK_END)
            content = ctypes.create_string_buffer(min(gdal.VSIFTellL(handle), most_bytes))
            gdal.VSIFSeekL(handle, 0, os.SEEK_SET)
            if gdal.VSIFReadL(content, 1, len(content), handle) < len(content):
                raise RasterioIOError("it ends early")
            return content.raw
        finally:
            gdal.VSIFCloseL(handle)

    try:
        return _with_access(location, attempt)
    except InputError as error:
        if _REFUSED.search(str(error)):
            return None
        raise


def list_archive(location: str) -> list[str]:
    """List every file in a `/vsizip/` archive."""
    gdal = _gdal()

    def attempt() -> list[str]:
        names = gdal.VSIReadDirRecursive(os.fsencode(location))
        if not names:
            raise RasterioIOError("it is no zip archive, or is damaged")
        try:
            return [os.fsdecode(name) for name in names[: gdal.CSLCount(names)]]
        finally:
            gdal.CSLDestroy(names)

    return _with_access(location, attempt)


def _with_access(location: str, action: Callable[[], Result]) -> Result:
    """Run an action with the credentials that `rasterio.open` would find, and with retries."""
    try:
        with rasterio.Env(session=Session.from_path(location)):
            return with_retries(location, action)
    except RasterioIOError as error:
        raise InputError(f"{location} cannot be read: {error}") from None


@cache
def _gdal() -> ctypes.CDLL:
    # The loader looks a name up in a library's dependencies too.
    library = ctypes.CDLL(rasterio._base.__file__)
    for name, (result, arguments) in _SIGNATURES.items():
        if not hasattr(library, name):
            raise InputError(
                "On this system, a product's metadata cannot be read at a URL. Download the product."
            )
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
