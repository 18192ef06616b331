"""Makes the hrefs of a STAC document absolute."""

import os
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import unquote, urljoin

from tilereg.io.remote import is_http
from tilereg.io.stac.entries import is_stac_file
from tilereg.urls import without_file_scheme


@dataclass(frozen=True)
class Base:
    """What a relative href is relative to."""

    found_at: str
    """The file or URL that the object was read from."""
    home: str
    """Where its `self` link says that it belongs."""

    @classmethod
    def of(cls, content: dict[str, Any], found_at: str, embedded: bool = False) -> Self:
        """An item is `embedded` in a page of many. A static file on a server is at home where it is served."""
        own = next((link.get("href") for link in links_of(content, "self")), None)
        if not isinstance(own, str) or (is_http(found_at) and is_stac_file(found_at) and not embedded):
            return cls(found_at, found_at)
        home = _joined(found_at, own)
        return cls(found_at, found_at if is_http(found_at) and not is_http(home) else home)

    def resolve(self, href: str) -> str:
        """A file that lies beside a local copy comes before the one that its `self` link points to."""
        if not is_http(self.found_at):
            places = [
                _joined(self.found_at, href),
                _joined(self.found_at, unquote(href)),
                _joined(self.home, href),
            ]
            return next(filter(os.path.lexists, places), places[-1] if "://" in places[-1] else places[0])
        resolved = _joined(self.home, href)
        if "://" not in resolved or resolved.startswith("/"):
            raise ValueError("a catalogue on the web may not name a local file")
        return resolved


def links_of(content: dict[str, Any], *relations: str) -> list[dict[str, Any]]:
    return [link for link in content.get("links") or () if link["rel"] in relations]


def _joined(base: str, href: str) -> str:
    if "://" in href or href.lower().startswith("file:"):
        return without_file_scheme(href)
    if is_http(base):
        return urljoin(base, href)
    if "://" in base and not href.startswith("/"):  # urljoin does not know the schemes of object stores.
        scheme, _, rest = base.partition("://")
        return scheme + urljoin(f"http://{rest}", href).removeprefix("http")
    return os.path.normpath(os.path.join(os.path.dirname(base), href))  # noqa: PTH118, PTH120
