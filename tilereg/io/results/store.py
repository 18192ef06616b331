"""What a mosaic remembers between runs: records of arrays, each named by a hash of all that it depends on."""

import hashlib
import json
import logging
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.version import __version__

log = logging.getLogger(__name__)

FORMAT, FORMAT_VERSION = "tilereg-mosaic-state", 1


def key_of(*parts: object) -> str:
    """The parts are JSON values. A new release may match differently, so it starts afresh."""
    return hashlib.sha256(
        json.dumps([__version__, *parts], sort_keys=True, default=str).encode()
    ).hexdigest()[:32]


def check_version(stored: Mapping[str, Any], known: int, path: Path) -> None:
    version = stored.get("format_version")
    if isinstance(version, int) and version > known:
        raise InputError(
            f"{path} has format version {version}, and tilereg {__version__} reads version {known}; upgrade tilereg"
        )


@dataclass(frozen=True)
class Record:
    facts: dict[str, Any]
    arrays: dict[str, Array] = field(default_factory=dict)


class State:
    """A record is a NumPy .npz without pickles. The checksums of its zip show any damage."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._used: set[str] = set()

    def get(self, key: str) -> Record | None:
        """None for a record that is missing or damaged."""
        self._used.add(key)
        path = self.folder / f"{key}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            heading = json.loads(arrays.pop("heading").tobytes())
            check_version(heading, FORMAT_VERSION, path)
            if (heading["format"], heading["key"], heading["arrays"]) == (FORMAT, key, sorted(arrays)):
                return Record(heading["facts"], arrays)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except Exception:  # Damage can surface as nearly any error of zipfile, zlib or NumPy's parser.
            pass
        log.warning("%s is damaged, so its work is done again", path)
        return None

    def put(self, key: str, record: Record) -> Record:
        self._used.add(key)
        heading = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "key": key,
            "arrays": sorted(record.arrays),
        }
        text = json.dumps(heading | {"facts": record.facts}).encode()
        arrays: dict[str, Any] = {"heading": np.frombuffer(text, np.uint8), **record.arrays}
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{key}.{threading.get_ident()}.draft"
        with draft.open("wb") as file:
            np.savez_compressed(file, **arrays)
        draft.replace(self.folder / f"{key}.npz")
        return record

    def forget_unused(self) -> None:
        for path in self.folder.iterdir():
            if path.name.removesuffix(".npz") not in self._used:
                path.unlink()
