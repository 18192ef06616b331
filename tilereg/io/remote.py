"""Reads over a network: by range, without listing folders, and again after a transient error."""

import codecs
import logging
import os
import re
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import rasterio
import requests
from rasterio.errors import RasterioError
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader

from tilereg.errors import InputError
from tilereg.io.text import check_size
from tilereg.urls import is_remote, redact_logs, redacted

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_TIMEOUT_S = 30
_RETRY_WAITS_S = (0.1, 0.2, 0.4, 0.8, 1.5, 3, 6, 12)
_LONGEST_WAIT_S = 120  # A server that asks for a longer one is given up for this run.
_FAILURES_OF_A_DEAD_HOST = 3  # From then on its files get one try each, until one succeeds.
_BUSY_STATUSES = 408, 429
_TRANSIENT_ERRORS = requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError
_CHUNK_BYTES = 64 * 1024
_SNIFFED_BYTES = 256
_GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    # GDAL would remember a failed request as a missing file, and a replaced file as the old one.
    "CPL_VSIL_CURL_NON_CACHED": "/vsi",
}
_PERMANENT_ERROR = re.compile(r"(code|error)\D{0,3}4(?!08|29)\d\d|Range downloading not supported")
_HEAD_REFUSED = re.compile(r"code\D{0,3}(40[0134]|501)")


class ServerError(InputError):
    """A server stays busy or out of reach. Unlike a missing file, that says nothing about what it holds."""


class NotFound(InputError):
    """A server says that it has no such file."""


@dataclass
class _Host:
    """What this process has learnt about a server."""

    refuses_head: bool = False
    failures: int = 0
    """Files in a row that it has not delivered, even after every wait."""


_hosts: defaultdict[str, _Host] = defaultdict(_Host)


def with_retries(location: str, action: Callable[[], Result]) -> Result:
    """Run an action that opens and reads `location`. The user's environment outranks these GDAL options."""
    if not is_remote(location):
        return action()
    redact_logs()
    host = _hosts[location.partition("://")[2].partition("/")[0]]
    waits_s = list(_RETRY_WAITS_S if host.failures < _FAILURES_OF_A_DEAD_HOST else ())
    while True:
        try:
            result = _with_or_without_head(host, action)
        except RasterioError as error:
            if _PERMANENT_ERROR.search(f"{error} {error.__cause__}"):
                raise
            if not waits_s:
                host.failures += 1
                raise
            log.info("reading %s failed, and is tried again: %s", redacted(location), redacted(str(error)))
            time.sleep(waits_s.pop(0))
        else:
            host.failures = 0
            return result


def _with_or_without_head(host: _Host, action: Callable[[], Result]) -> Result:
    """GDAL asks for a file's size by HEAD, which a signature for GET does not cover, and some servers lack."""

    def run(options: dict[str, str]) -> Result:
        with rasterio.Env(**{key: value for key, value in options.items() if key not in os.environ}):
            return action()

    if not host.refuses_head:
        try:
            return run(_GDAL_OPTIONS)
        except RasterioError as error:
            if not _HEAD_REFUSED.search(f"{error} {error.__cause__}"):
                raise
    result = run(_GDAL_OPTIONS | {"CPL_VSIL_CURL_USE_HEAD": "NO"})
    host.refuses_head = True
    return result


def is_http(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def fetch(
    url: str,
    limit_bytes: int,
    session: requests.Session,
    headers: dict[str, str] | None = None,
    body: dict[str, Any] | None = None,
) -> tuple[bytes, str]:
    """Return a whole file and its URL after redirects, or refuse it if it is longer than the limit.

    With a `body`, the request is a POST of that as JSON.
    """
    content, found_at = _fetch_start(url, limit_bytes + 1, session, headers, body)
    check_size(len(content), limit_bytes, redacted(url))
    return content, found_at


def answers_with_json(url: str) -> bool:
    """False too where the server has no such file. Raises ServerError where it does not say."""
    with requests.Session() as session:
        try:
            start, _ = _fetch_start(url, _SNIFFED_BYTES, session, None, None)
        except ServerError:
            raise
        except InputError:
            return False
    return start.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{")


def _fetch_start(
    url: str,
    most_bytes: int,
    session: requests.Session,
    headers: dict[str, str] | None,
    body: dict[str, Any] | None,
) -> tuple[bytes, str]:
    redact_logs()
    method, waits_s = "GET" if body is None else "POST", list(_RETRY_WAITS_S)
    while True:
        asked_s = 0.0
        try:
            with session.request(
                method, url, headers=headers, json=body, timeout=_TIMEOUT_S, stream=True
            ) as answer:
                if answer.request.method != method and answer.history[-1].status_code != 303 and waits_s:
                    # A 301 or 302 has turned the POST into a GET, and dropped what was searched for.
                    url, waits_s = answer.url, waits_s[1:]
                    continue
                if answer.ok:
                    return _read_start(answer, most_bytes), answer.url
                cause, asked_s = f"HTTP {answer.status_code} {answer.reason}", _asked_wait_s(answer)
                if answer.status_code < 500 and answer.status_code not in _BUSY_STATUSES:
                    kind = NotFound if answer.status_code == 404 else InputError
                    raise kind(f"{url} cannot be fetched: {cause}")
        except _TRANSIENT_ERRORS as error:
            cause = type(error).__name__  # Its text can quote parts of the URL, with its credentials.
        except (requests.RequestException, ValueError) as error:
            raise InputError(f"{url} cannot be fetched: {type(error).__name__}") from None
        if not waits_s or asked_s > _LONGEST_WAIT_S:
            raise ServerError(f"{url} cannot be fetched: {cause}")
        log.info("fetching %s failed, and is tried again: %s", redacted(url), cause)
        time.sleep(max(waits_s.pop(0), asked_s))


def _read_start(answer: requests.Response, most_bytes: int) -> bytes:
    content = bytearray()
    for chunk in answer.iter_content(min(most_bytes, _CHUNK_BYTES)):
        content += chunk
        if len(content) >= most_bytes:
            break
    return bytes(content)


def _asked_wait_s(answer: requests.Response) -> float:
    try:
        return Retry().parse_retry_after(answer.headers.get("Retry-After", "0"))
    except InvalidHeader:
        return 0
