"""Reads the scenes of a static STAC catalogue, collection, item collection or item."""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from types import ModuleType
from typing import Any

from tilereg.errors import InputError
from tilereg.io.remote import fetch, is_http
from tilereg.io.text import decode_text, read_bytes
from tilereg.urls import redacted

MOST_DOCUMENTS = 50_000
DOCUMENT_LIMIT_BYTES = 128 * 1024**2
_RASTER_SUFFIXES = ".tif", ".tiff", ".jp2", ".vrt", ".zip"
_MALFORMED = AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError


@dataclass(frozen=True)
class CatalogueEntry:
    """One item's raster, or else why it has none. `location` is then the item's own."""

    location: str
    label: str | None = None
    acquired: datetime | None = None
    problem: str | None = None
    cloud_mask: str | None = None


def read_catalogue(location: str, asset: str | None) -> Iterator[CatalogueEntry]:
    """A broken item is an entry with a problem. A broken catalogue is an error, since it may hide many."""
    stac = require_pystac(location)
    queue, seen = deque([(location, "child")]), {location}
    while queue:
        href, relation = queue.popleft()
        try:
            document = _read_json(href)
        except InputError as error:
            if relation == "child":
                raise
            yield CatalogueEntry(href, problem=str(error))
            continue
        if relation == "item" or document.get("type") == "Feature":
            yield _read_item(stac, document, href, asset)
        elif document.get("type") == "FeatureCollection" and isinstance(document.get("features"), list):
            yield from (_read_item(stac, item, href, asset) for item in document["features"])
        else:
            links = {target: kind for target, kind in _read_links(stac, document, href) if target not in seen}
            seen.update(links)
            queue.extend(links.items())
            if len(seen) > MOST_DOCUMENTS:
                raise InputError(
                    f"{redacted(location)} links more than {MOST_DOCUMENTS:,} files, which is the limit"
                )


def require_pystac(location: str) -> ModuleType:
    try:
        import pystac
    except ImportError:
        raise InputError(
            f'{location} is taken for STAC, which needs the stac extra: run pip install ".[stac]" in a clone'
        ) from None
    return pystac


def _read_json(href: str) -> dict[str, Any]:
    name = redacted(href)
    if "://" in href and not is_http(href):
        raise InputError(f"{name} cannot be read: a STAC file must be local, or at an HTTP or HTTPS address")
    content = (fetch if is_http(href) else read_bytes)(href, DOCUMENT_LIMIT_BYTES)
    try:
        document = json.loads(decode_text(content, name))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON, and may be incomplete: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{name} is not a STAC catalogue or item")
    return document


def _read_links(stac: ModuleType, document: dict[str, Any], href: str) -> list[tuple[str, str]]:
    if document.get("type", "Catalog") not in ("Catalog", "Collection") or "stac_version" not in document:
        raise InputError(f"{redacted(href)} is not a STAC catalogue or item")
    try:
        links = [link for link in document["links"] if link["rel"] in ("child", "item")]
        return [(_absolute_href(stac, link["href"], href), link["rel"]) for link in links]
    except _MALFORMED as error:
        raise InputError(f"{redacted(href)} has a damaged list of links: {error}") from None


def _read_item(stac: ModuleType, document: Any, href: str, asset: str | None) -> CatalogueEntry:
    label = str(document["id"]) if isinstance(document, dict) and "id" in document else None
    try:
        item = stac.Item.from_dict(document, migrate=False)
        acquired = item.datetime or item.common_metadata.end_datetime
        location = _absolute_href(stac, item.assets[_choose_asset(item.assets, asset)].href, href)
        return CatalogueEntry(location, label, acquired if acquired.tzinfo else acquired.replace(tzinfo=UTC))
    except (stac.STACError, stac.STACTypeError, *_MALFORMED) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
        return CatalogueEntry(
            href, label, problem=f"the item {label!r} in {redacted(href)} cannot be used: {cause}"
        )


def _choose_asset(assets: dict[str, Any], wanted: str | None) -> str:
    """The asset asked for, or else the only raster, or else the only one with the role of data."""
    if wanted in assets:
        return str(wanted)
    rasters = [
        key
        for key, asset in assets.items()
        if (asset.media_type or "").startswith(("image/tiff", "image/jp2"))
        or asset.href.partition("?")[0].lower().endswith(_RASTER_SUFFIXES)
    ]
    found = [key for key in rasters if "data" in (assets[key].roles or ())] or rasters
    if wanted is None and len(found) == 1:
        return found[0]
    raise ValueError(f"set asset to one of {', '.join(assets)}" if assets else "it has no asset")


def _absolute_href(stac: ModuleType, target: str, base: str) -> str:
    resolved: str = stac.utils.make_absolute_href(target, base)
    if is_http(base) and ("://" not in resolved or resolved.lower().startswith(("file:", "/"))):
        raise ValueError("a catalogue on the web may not name a local file")
    return resolved.removeprefix("file://")
