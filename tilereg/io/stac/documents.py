"""Reads STAC documents from files and servers. It needs the stac extra."""

import gzip
import io
import json
import zlib
from dataclasses import dataclass
from typing import Any

import pystac
from pystac_client.stac_api_io import StacApiIO

from tilereg.errors import InputError
from tilereg.io.remote import fetch, is_http
from tilereg.io.text import check_size, decode_text, read_bytes
from tilereg.urls import redacted

DOCUMENT_LIMIT_BYTES = 128 * 1024**2
_GZIP_START = b"\x1f\x8b"


@dataclass(frozen=True)
class Document:
    content: dict[str, Any]
    location: str
    """Where it was found, after any redirect."""
    body: dict[str, Any] | None = None
    """That of the POST which it answers. The link to a search's next page may ask to be merged with it."""


class DocumentReader(StacApiIO):
    """pystac-client's way of following links, with tilereg's retries, size limit and encodings."""

    def __init__(self) -> None:
        super().__init__(max_retries=None)
        self._location = ""
        self._body: dict[str, Any] | None = None

    def read(self, link: pystac.Link, earlier_body: dict[str, Any] | None = None) -> Document:
        text, name = self.read_text(link, parameters=earlier_body or {}), redacted(link.href)
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid JSON, and may be incomplete: {error}") from None
        if not isinstance(content, dict):
            raise InputError(f"{name} is not a STAC catalogue or item")
        return Document(content, self._location, self._body)

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        name = redacted(href)
        self._location, self._body = href, parameters if method == "POST" else None
        if is_http(href):
            content, self._location = fetch(href, DOCUMENT_LIMIT_BYTES, self.session, headers, self._body)
        elif "://" in href:
            raise InputError(
                f"{name} cannot be read: a STAC file must be local, or at an HTTP or HTTPS address"
            )
        else:
            content = read_bytes(href, DOCUMENT_LIMIT_BYTES)
        return decode_text(_unzipped(content, name), name)


def _unzipped(content: bytes, name: str) -> bytes:
    if not content.startswith(_GZIP_START):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(DOCUMENT_LIMIT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file: {error}") from None
    check_size(len(content), DOCUMENT_LIMIT_BYTES, name)
    return content
