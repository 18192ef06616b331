"""Keeps each tile's matches as they arrive, so that a killed run resumes where it was.

A file is a header line, then one record a tile: its number, its row count, a CRC-32, and the rows. The CRC
covers the file's key too. Reading stops at the first record that is cut short or wrong.
"""

import shutil
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tilereg.matching.matches import Matches

_HEADER = b"tilereg-checkpoint 1\n"
_RECORD = struct.Struct("<III")
_ROW = np.dtype(
    [
        ("source", "<f8", 2),
        ("target", "<f8", 2),
        ("score", "<f8"),
        ("confidence", "<f8"),
        ("sigma_px", "<f8"),
        ("template_px", "<f8"),
        ("status", "u1"),
    ]
)
_COLUMNS = _ROW.names or ()


@dataclass(frozen=True)
class Checkpoint:
    """One pass of matching. The file's name is its key, a hash of all that the matches depend on."""

    path: Path

    def recall(self) -> dict[int, Matches]:
        """Return the sound records by tile, and cut off whatever follows them."""
        found: dict[int, Matches] = {}
        content = self.path.read_bytes() if self.path.is_file() else b""
        end = len(_HEADER) if content.startswith(_HEADER) else 0
        while end and end + _RECORD.size <= len(content):
            tile, count, crc = _RECORD.unpack_from(content, end)
            start = end + _RECORD.size
            rows = content[start : start + count * _ROW.itemsize]
            if crc != self._crc(tile, count, rows):
                break
            table = np.frombuffer(rows, _ROW)
            found[tile], end = Matches(**{name: table[name] for name in _COLUMNS}), start + len(rows)
        if end < len(content):
            with self.path.open("r+b") as file:
                file.truncate(end)
        return found

    def record(self, tile: int, matches: Matches) -> None:
        table = np.empty(len(matches), _ROW)
        for name in _COLUMNS:
            table[name] = getattr(matches, name)
        rows = table.tobytes()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as file:
            header = b"" if file.tell() else _HEADER
            file.write(header + _RECORD.pack(tile, len(table), self._crc(tile, len(table), rows)) + rows)

    def _crc(self, tile: int, count: int, rows: bytes) -> int:
        return zlib.crc32(rows, zlib.crc32(f"{self.path.name} {tile} {count}".encode()))


@dataclass(frozen=True)
class Checkpoints:
    """One job's. Those of other jobs stay until some job in the folder ends."""

    folder: Path
    job: str

    def of(self, key: str) -> Checkpoint:
        return Checkpoint(self.folder / f"{self.job}-{key}")

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
