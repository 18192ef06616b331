"""Asks a STAC API for the job's collections, area and dates."""

from typing import Any
from urllib.parse import parse_qs, urlencode, urlsplit

import pystac
from pystac_client import ItemSearch

from tilereg.io.stac.entries import Box, Selection, is_stac_file

_PAGE_ITEMS = 100  # APIs tend to default to ten.
_OWN_AREA = {"bbox", "intersects", "ids"}


def narrowed(url: str, selection: Selection, area: Box | None) -> str:
    """A search's or an item list's URL, with what the job asks for wherever the URL itself is silent."""
    if is_stac_file(url):
        return url
    own = parse_qs(urlsplit(url).query).keys()
    parameters = _parameters(url, "GET", selection, None if own & _OWN_AREA else area)
    if urlsplit(url).path.rstrip("/").endswith("/items"):
        parameters.pop("collections", None)
    return _with_query(url, urlencode({key: value for key, value in parameters.items() if key not in own}))


def search_link(offered: list[dict[str, Any]], root: str, selection: Selection) -> pystac.Link:
    """The first page of a search, from the `search` links of an API's root. Their hrefs are absolute."""
    link = next((link for link in offered if link.get("method", "GET") == "GET"), offered[0])
    url, area = with_token(link["href"], root), selection.area or selection.default_area
    if link.get("method", "GET") == "GET":
        return pystac.Link("search", narrowed(url, selection, area))
    body = _parameters(url, "POST", selection, area)
    return pystac.Link("search", url, extra_fields={"method": "POST", "body": body})


def with_token(url: str, parent: str) -> str:
    """A key in the query of an API's URL holds for that server's other endpoints too."""
    ours, theirs = urlsplit(url), urlsplit(parent)
    inherits = ours[:2] == theirs[:2] and not ours.query and not is_stac_file(parent)
    return _with_query(url, theirs.query) if inherits else url


def _parameters(url: str, method: str, selection: Selection, area: Box | None) -> dict[str, Any]:
    dates = selection.dates if selection.dates and any(selection.dates) else None
    search = ItemSearch(
        url,
        method=method,
        limit=_PAGE_ITEMS,
        collections=list(selection.collections) or None,
        bbox=area,
        datetime=dates,
    )
    return search.get_parameters()


def _with_query(url: str, query: str) -> str:
    return f"{url}{'&' if '?' in url else '?'}{query}" if query else url
