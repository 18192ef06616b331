"""Fetches a small file from a web server."""

from http.client import HTTPException
from urllib.error import URLError
from urllib.request import urlopen

from tilereg.errors import InputError
from tilereg.io.text import check_size
from tilereg.urls import redacted

_TIMEOUT_S = 30


def on_the_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def fetch(url: str, limit_bytes: int) -> bytes:
    try:
        with urlopen(url, timeout=_TIMEOUT_S) as response:
            content: bytes = response.read(limit_bytes + 1)
    except (OSError, HTTPException, ValueError) as error:
        # Other errors can quote parts of the URL, with its credentials.
        cause = error.reason if isinstance(error, URLError) else type(error).__name__
        raise InputError(f"{redacted(url)} cannot be fetched: {cause}") from None
    check_size(len(content), limit_bytes, redacted(url))
    return content
