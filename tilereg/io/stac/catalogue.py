"""Lists the scenes of a STAC catalogue, collection, item, API or search. It needs the stac extra.

pystac's own traversal ends at the first broken item, and follows `root` links to other servers. So the links
that lead to items are queued here, and pystac-client fetches each.
"""

import json
import re
from collections import deque
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import pystac

from tilereg.errors import InputError
from tilereg.io.remote import ServerError, is_http
from tilereg.io.stac.assets import MALFORMED, entry_of
from tilereg.io.stac.documents import Document, DocumentReader
from tilereg.io.stac.entries import CatalogueEntry, Selection
from tilereg.io.stac.links import Base, links_of
from tilereg.io.stac.search import narrowed, search_link, with_token
from tilereg.urls import redacted

MOST_DOCUMENTS = 50_000
_ITEM_LIST = re.compile(r"/(search|items)/?$")


def read_catalogue(location: str, selection: Selection) -> Iterator[CatalogueEntry]:
    """A broken item is an entry with a problem. A broken catalogue or server is an error: it may hide many."""
    if is_http(location) and _ITEM_LIST.search(urlsplit(location).path):
        location = narrowed(location, selection, selection.area)
    first, reader = pystac.Link("child", location), DocumentReader()
    queue: deque[tuple[pystac.Link, dict[str, Any] | None]] = deque([(first, None)])
    seen = {_request_of(first, None)}
    with reader.session:
        while queue:
            link, earlier_body = queue.popleft()
            try:
                document = reader.read(link, earlier_body)
            except InputError as error:
                if link.rel != "item" or isinstance(error, ServerError):
                    raise
                yield CatalogueEntry(link.href, problem=str(error))
                continue
            if link.rel == "item" or document.content.get("type") == "Feature":
                yield from _entries([document.content], document, selection)
                continue
            for onward in _onward_links(document, selection):
                request = _request_of(onward, document.body)
                if request not in seen:
                    seen.add(request)
                    queue.append((onward, document.body))
                elif onward.rel == "next" and document.content.get("features"):
                    raise InputError(f"{location} never ends: its next page is one that was read before")
            if len(seen) > MOST_DOCUMENTS:
                raise InputError(f"{location} links more than {MOST_DOCUMENTS:,} files, which is the limit")
            yield from _entries(document.content.get("features", []), document, selection)


def _entries(items: list[Any], document: Document, selection: Selection) -> Iterator[CatalogueEntry]:
    for item in items:
        collection = item.get("collection") if isinstance(item, dict) else None
        if not (selection.collections and collection) or collection in selection.collections:
            yield entry_of(item, document.location, item is not document.content, selection)


def _onward_links(document: Document, selection: Selection) -> list[pystac.Link]:
    """The links of a catalogue, a collection or a page of items that lead to more items."""
    content, name = document.content, redacted(document.location)
    is_page = content.get("type") == "FeatureCollection" and isinstance(content.get("features"), list)
    is_catalogue = content.get("type", "Catalog") in ("Catalog", "Collection") and "stac_version" in content
    if not is_page and (not is_catalogue or "features" in content):
        raise InputError(f"{name} is not a STAC catalogue or item")
    try:
        # A page's own link may be that of the server behind a proxy, or of the search that was saved.
        base = Base(document.location, document.location) if is_page else Base.of(content, document.location)

        def absolute(*relations: str) -> list[dict[str, Any]]:
            return [link | {"href": base.resolve(link["href"])} for link in links_of(content, *relations)]

        if is_page:
            return [pystac.Link.from_dict(link) for link in absolute("next")[:1]]
        if "conformsTo" in content and (offered := absolute("search")):
            if not selection.collections:
                raise InputError(f"{name} is a STAC API, so set collections, or give the URL of a search")
            return [search_link(offered, document.location, selection)]
        if content.get("type") == "Collection" and content["id"] not in (
            selection.collections or [content["id"]]
        ):
            return [pystac.Link.from_dict(link) for link in absolute("child")]
        lists = [link for link in absolute("items") if "html" not in (link.get("type") or "")]
        area = selection.area or selection.default_area
        for link in lists:
            if is_http(link["href"]):
                link["href"] = narrowed(with_token(link["href"], document.location), selection, area)
        return [pystac.Link.from_dict(link) for link in [*absolute("child", "item", "next"), *lists[:1]]]
    except MALFORMED as error:
        raise InputError(f"{name} has a damaged list of links: {error}") from None


def _request_of(link: pystac.Link, earlier_body: dict[str, Any] | None) -> str:
    """The same for two links that ask a server the same."""
    fields = link.extra_fields
    merged = earlier_body if fields.get("merge") else None
    return json.dumps([link.href, fields.get("body"), merged, fields.get("headers")], sort_keys=True)
