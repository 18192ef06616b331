"""Small requests to a web server, for what GDAL does not fetch."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPException, HTTPResponse
from urllib.error import URLError
from urllib.request import Request, urlopen

from tilereg.errors import InputError
from tilereg.io.scene import raster_file
from tilereg.io.text import check_size

_TIMEOUT_S = 30


def on_the_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def safe_name(location: str) -> str:
    """What messages and reports may call a path or URL."""
    try:
        return raster_file(location).name
    except (InputError, OSError, ValueError):
        return location


def fetch(url: str, limit_bytes: int) -> bytes:
    with _response(url, {}) as response:
        content = response.read(limit_bytes + 1)
    check_size(len(content), limit_bytes, safe_name(url))
    return content


def version_of(url: str) -> list[str]:
    """What the server says that changes when the file does. A signed URL allows GET, but not HEAD."""
    with suppress(InputError), _response(url, {"Range": "bytes=0-0"}) as response:
        return [
            response.getheader(name, "")
            for name in ("ETag", "Last-Modified", "Content-Range", "Content-Length")
        ]
    return []


@contextmanager
def _response(url: str, headers: dict[str, str]) -> Iterator[HTTPResponse]:
    try:
        with urlopen(Request(url, headers=headers), timeout=_TIMEOUT_S) as response:
            yield response
    except (OSError, HTTPException, ValueError) as error:
        # Other errors can quote the URL, with its credentials.
        cause = error.reason if isinstance(error, URLError) else type(error).__name__
        raise InputError(f"{safe_name(url)} cannot be fetched: {cause}") from None
