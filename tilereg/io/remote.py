"""Reads over a network: by range, without listing folders, and again after a transient error."""

import logging
import os
import re
import time
from collections.abc import Callable
from http.client import HTTPException
from typing import TypeVar
from urllib.error import URLError
from urllib.request import urlopen

import rasterio
from rasterio.errors import RasterioError

from tilereg.errors import InputError
from tilereg.io.text import check_size
from tilereg.urls import is_remote, redact_logs, redacted

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_TIMEOUT_S = 30
_RETRY_WAITS_S = (0.1, 0.2, 0.4, 0.8, 1.5, 3, 6, 12)
_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    # GDAL would remember a failed request as a missing file, and a replaced file as the old one.
    "CPL_VSIL_CURL_NON_CACHED": "/vsi",
}
_PERMANENT_ERROR = re.compile(r"(code|error)\D{0,3}4(?!08|29)\d\d|Range downloading not supported")


def with_retries(location: str, action: Callable[[], Result]) -> Result:
    """Run an action that opens and reads `location`. The user's environment outranks these GDAL options."""
    if not is_remote(location):
        return action()
    redact_logs()
    with rasterio.Env(**{key: value for key, value in _GDAL_OPTIONS.items() if key not in os.environ}):
        for wait_s in _RETRY_WAITS_S:
            try:
                return action()
            except RasterioError as error:
                if _PERMANENT_ERROR.search(f"{error} {error.__cause__}"):
                    raise
                cause = redacted(str(error))
                log.info("reading %s failed, and is tried again: %s", redacted(location), cause)
                time.sleep(wait_s)
        return action()


def is_http(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def fetch(url: str, limit_bytes: int) -> bytes:
    """Download a whole file, or refuse it if it is longer than the limit."""
    try:
        with urlopen(url, timeout=_TIMEOUT_S) as response:
            content: bytes = response.read(limit_bytes + 1)
    except (OSError, HTTPException, ValueError) as error:
        # Other errors can quote parts of the URL, with its credentials.
        cause = error.reason if isinstance(error, URLError) else type(error).__name__
        raise InputError(f"{redacted(url)} cannot be fetched: {cause}") from None
    check_size(len(content), limit_bytes, redacted(url))
    return content
