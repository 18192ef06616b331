"""Settings files, in TOML."""

import logging
import tomllib
from contextlib import suppress
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.text import decode_text, read_bytes
from tilereg.settings import COPERNICUS, FILE_SETTINGS
from tilereg.version import __version__

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_LIMIT_BYTES = 1024**2


def read_config(path: str | Path) -> dict[str, object]:
    """Return the file's settings. Keys may be in any case, and have hyphens as the flags do."""
    try:
        stored = tomllib.loads(_read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    values: dict[str, object] = {}
    for key, value in stored.items():
        name = key.strip().lower().replace("-", "_")
        if name in values:
            raise InputError(f"{path} sets {name} twice")
        values[name] = value
    version = values.pop("format_version", 1)
    if str(version).strip() != str(FORMAT_VERSION):
        raise InputError(
            f"{path} has format version {version!r}, and tilereg {__version__} reads version {FORMAT_VERSION}"
        )
    for name in values.keys() & FILE_SETTINGS:
        values[name] = _resolve_paths(values[name], Path(path).parent)
    weights = _resolve_paths(values.get("cross_check_weights"), Path(path).parent)
    if isinstance(weights, str) and Path(weights).is_dir():  # Or else it may be a name on the hub.
        values["cross_check_weights"] = weights
    return values


def _read_text(path: str | Path) -> str:
    content = read_bytes(path, _LIMIT_BYTES)
    with suppress(InputError):
        return decode_text(content, str(path))
    text = decode_text(content, str(path), legacy_encoding="cp1252")
    log.warning("%s is not UTF-8, and is read as Windows-1252; if a path is misread, save it as UTF-8", path)
    return text


def _resolve_paths(value: object, folder: Path) -> object:
    """Make a path, or each in a list, relative to the settings file's folder. URLs and keywords stay."""
    if isinstance(value, list):
        return [_resolve_paths(item, folder) for item in value]
    if not isinstance(value, str) or not value or "://" in value or value.strip().lower() == COPERNICUS:
        return value
    return str(folder / Path(value).expanduser())
