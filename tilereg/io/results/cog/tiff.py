"""Reads and writes the directories of a little-endian TIFF or BigTIFF."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from tilereg.arrays import Array

SHORT, LONG, LONG8 = 3, 4, 16
# The bytes of one value, for each of TIFF's field types.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}


class Tag(IntEnum):
    SUBFILE_TYPE = 254
    WIDTH = 256
    HEIGHT = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    SAMPLES_PER_PIXEL = 277
    PLANAR_CONFIGURATION = 284
    PREDICTOR = 317
    COLOUR_MAP = 320
    TILE_WIDTH = 322
    TILE_HEIGHT = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    GDAL_NODATA = 42113


@dataclass(frozen=True)
class Field:
    kind: int
    data: bytes

    @classmethod
    def of(cls, kind: int, values: ArrayLike) -> "Field":
        """A field of unsigned integers."""
        return cls(kind, np.asarray(values).astype(f"<u{_SIZES[kind]}").tobytes())

    def integers(self) -> Array:
        return np.frombuffer(self.data, f"<u{_SIZES[self.kind]}").astype(np.int64)


Directory = dict[int, Field]


@dataclass(frozen=True)
class Variant:
    """What differs between a classic TIFF and a BigTIFF."""

    signature: bytes
    entry_count: struct.Struct
    entry: struct.Struct
    """A tag, a type, a count, and the values or their offset."""
    offset: struct.Struct
    offset_kind: int


CLASSIC = Variant(b"II*\0", struct.Struct("<H"), struct.Struct("<HHI4s"), struct.Struct("<I"), LONG)
BIG = Variant(b"II+\0\x08\0\0\0", struct.Struct("<Q"), struct.Struct("<HHQ8s"), struct.Struct("<Q"), LONG8)


def read_directories(file: BinaryIO) -> list[Directory]:
    """Only for files that GDAL or `header` has just written, or whose checksum holds."""

    def unpack(layout: struct.Struct) -> tuple:
        return layout.unpack(file.read(layout.size))

    file.seek(0)
    variant = BIG if file.read(len(BIG.signature)) == BIG.signature else CLASSIC
    file.seek(len(variant.signature))
    directories, (position,) = [], unpack(variant.offset)
    while position:
        file.seek(position)
        entries = [unpack(variant.entry) for _ in range(*unpack(variant.entry_count))]
        directory, (position,) = {}, unpack(variant.offset)
        for tag, kind, count, value in entries:
            size = count * _SIZES[kind]
            if size > variant.offset.size:
                file.seek(*variant.offset.unpack(value))
                value = file.read(size)
            directory[tag] = Field(kind, value[:size])
        directories.append(directory)
    return directories


def header(directories: Sequence[Directory], variant: Variant, preamble: bytes) -> bytes:
    """A file's start: the signature, `preamble`, every directory, and then the values that fit in no entry."""
    word, preamble = variant.offset, _even(preamble)
    sizes = [variant.entry_count.size + len(one) * variant.entry.size + word.size for one in directories]
    starts = np.cumsum([len(variant.signature) + word.size + len(preamble), *sizes]).tolist()

    # The long lists of blocks come last, so that a reader's first request gets all else.
    fields = [(index, tag) for index, one in enumerate(directories) for tag in sorted(one)]
    fields.sort(key=lambda field: field[1] in (Tag.TILE_OFFSETS, Tag.TILE_BYTE_COUNTS))
    values, in_entry = bytearray(), {}
    for index, tag in fields:
        in_entry[index, tag] = data = directories[index][tag].data
        if len(data) > word.size:
            in_entry[index, tag] = word.pack(starts[-1] + len(values))
            values += _even(data)

    parts = [variant.signature, word.pack(starts[0]), preamble]
    for index, (directory, following) in enumerate(zip(directories, [*starts[1:-1], 0], strict=True)):
        parts.append(variant.entry_count.pack(len(directory)))
        for tag, field in sorted(directory.items()):
            count = len(field.data) // _SIZES[field.kind]
            parts.append(variant.entry.pack(tag, field.kind, count, in_entry[index, tag]))
        parts.append(word.pack(following))
    return b"".join([*parts, values])


def _even(data: bytes) -> bytes:
    """TIFF wants every offset to be even."""
    return data + b"\0" * (len(data) % 2)
