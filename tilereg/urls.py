"""Keeps a URL's credentials and signature out of everything that tilereg shows or stores."""

import logging
import re
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

_SECRETS = (
    (re.compile(r"(://)[^/\s]*@"), r"\1"),
    (re.compile(r"(://[^\s?#]*|/vsicurl)[?#]\S*"), r"\1"),
    # GDAL names a file by what follows its last slash.
    (re.compile(r"\?[^\s=]+=\S*"), ""),
)
_REMOTE = re.compile(
    r"(https?|ftp|s3|gs|az|oss)://|/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)", re.IGNORECASE
)


def is_remote(location: str) -> bool:
    return bool(_REMOTE.search(location))


def without_query(location: str) -> str:
    return location.partition("?")[0] if "://" in location else location


def without_file_scheme(location: str) -> str:
    """The path that a `file:` URL names. Anything else stays as it is."""
    if not location.lower().startswith("file:"):
        return location
    parts = urlsplit(location, allow_fragments=False)
    path = parts.path if parts.netloc in ("", "localhost") else f"//{parts.netloc}{parts.path}"
    return url2pathname(path + f"?{parts.query}" * bool(parts.query))


def redacted(value: Any) -> Any:
    """Drop the user, password and query of each URL in a text, or in nested lists and dictionaries."""
    if isinstance(value, dict):
        return {key: redacted(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [redacted(item) for item in value]
    if isinstance(value, str):
        for pattern, kept in _SECRETS:
            value = pattern.sub(kept, value)
    return value


def redact_logs() -> None:
    """rasterio logs GDAL's messages, which quote the URL. A logger's filter does not cover its children."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(("rasterio", "rioxarray", "tilereg", "urllib3")):
            logging.getLogger(name).addFilter(_redact_record)


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redacted(record.getMessage()), None
    return True
