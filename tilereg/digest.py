"""Keys for what is stored between runs. dask's tokens can differ between processes, and between its releases."""

import dataclasses
import hashlib
from collections.abc import Iterator

import numpy as np


def digest(*values: object) -> str:
    """Hash plain values, arrays and dataclasses by their content."""
    hasher = hashlib.sha256()
    for part in _parts(values):
        hasher.update(b"%d:%b" % (len(part), part))
    return hasher.hexdigest()[:32]


def _parts(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif dataclasses.is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, dict):
        yield from _parts(sorted(value.items()))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _parts(item)
    else:
        yield value if isinstance(value, bytes) else ascii(value).encode()
