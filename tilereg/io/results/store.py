"""What a folder remembers between runs: matches, and what else was costly to find.

A record is a NumPy .npz without pickles, named by a hash of all that it depends on. The checksums of its zip
show any damage.
"""

import dataclasses
import io
import json
import logging
import os
import struct
import threading
import time
import zlib
from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tilereg.errors import InputError
from tilereg.matching.matches import Matches
from tilereg.version import __version__

log = logging.getLogger(__name__)

FORMAT, FORMAT_VERSION = "tilereg-mosaic-state", 1

_KEPT_DAYS = 30

Record = TypeVar("Record")

# The first release kept a level's checkpoints in one file: this line, then a header and rows for each tile.
_LOG_START = b"tilereg-checkpoint 1\n"
_LOG_HEADER = struct.Struct("<III")
_LOG_ROW = np.dtype(
    [("source", "<f8", 2), ("target", "<f8", 2)]
    + [(name, "<f8") for name in ("score", "confidence", "sigma_px", "template_px")]
    + [("status", "u1")]
)


class Store:
    """Holds dataclasses whose fields are arrays, plain JSON values or such dataclasses. Threads may share it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._used: set[str] = set()

    def get(self, key: str, kind: type[Record]) -> Record | None:
        """Return the fields of `kind` from the record, or None if that is missing or they are damaged."""
        self._used.add(key)
        path = self.folder / f"{key}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                heading, arrays = json.loads(stored["heading"].tobytes()), sorted({*stored} - {"heading"})
                check_version(heading["format_version"], FORMAT_VERSION, path)
                if (heading["format"], heading["key"], heading["arrays"]) == (FORMAT, key, arrays):
                    return _built(kind, ChainMap(heading["facts"], stored))
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except Exception:  # Damage can surface as nearly any error of zipfile, zlib or NumPy's parser.
            pass
        log.warning("%s is damaged, so its work is done again", path)
        return None

    def put(self, key: str, *parts: object) -> None:
        """Store the fields of one or more dataclasses as one record, whole or not at all."""
        self.put_encoded(key, encode_record(key, *parts))

    def put_encoded(self, key: str, record: bytes) -> None:
        self._used.add(key)
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{key}.{threading.get_ident()}.draft"
        draft.write_bytes(record)
        draft.replace(self.folder / f"{key}.npz")

    def forget_unused(self) -> None:
        """Delete the records that no run has used for a long time. A scene or a setting may soon come back."""
        oldest = time.time() - _KEPT_DAYS * 86_400
        for path in self.folder.iterdir():
            if path.name.removesuffix(".npz") in self._used:
                os.utime(path)
            elif path.suffix != ".npz" or path.stat().st_mtime < oldest:
                path.unlink()

    def upgrade_checkpoints(self) -> None:
        """Turn each of the first release's checkpoint files into one record a tile, up to any damage."""
        for path in [path for path in self.folder.glob("*") if path.suffix not in (".npz", ".draft")]:
            content = path.read_bytes()
            end = len(_LOG_START) if content.startswith(_LOG_START) else len(content)
            while end + _LOG_HEADER.size <= len(content):
                tile, count, crc = _LOG_HEADER.unpack_from(content, end)
                start = end + _LOG_HEADER.size
                end = start + count * _LOG_ROW.itemsize
                if crc != zlib.crc32(f"{path.name} {tile} {count}".encode() + content[start:end]):
                    break
                rows = np.frombuffer(content[start:end], _LOG_ROW)
                self.put(f"{path.name}-{tile}", Matches(*(rows[name] for name in _LOG_ROW.names or ())))
            path.unlink()


def encode_record(key: str, *parts: object) -> bytes:
    """What `Store.put` would write. A worker can make it, with no store at hand."""
    values = {name: value for part in parts for name, value in _flattened(part)}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    heading = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "key": key,
        "arrays": sorted(arrays),
        "facts": {name: value for name, value in values.items() if name not in arrays},
    }
    arrays["heading"] = np.frombuffer(json.dumps(heading).encode(), np.uint8)
    record = io.BytesIO()
    np.savez_compressed(record, **arrays)  # type: ignore[arg-type]
    return record.getvalue()


def check_version(stored: object, known: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if isinstance(stored, int) and stored > known:
        raise InputError(
            f"{path} has format version {stored}, and tilereg {__version__} reads version {known}; upgrade tilereg"
        )


def _flattened(record: Any) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        yield from _flattened(value) if dataclasses.is_dataclass(value) else [(field.name, value)]


def _built(kind: Any, values: Mapping[str, Any]) -> Any:
    """A field that the record lacks keeps its default."""
    found: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        if not dataclasses.is_dataclass(field.type):
            found |= {field.name: values[field.name]} if field.name in values else {}
        elif dataclasses.fields(field.type)[0].name in values:
            found[field.name] = _built(field.type, values)
    return kind(**found)
