"""XML from untrusted files, with errors that name the file and the element."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.io.text import decode_text, read_bytes

# A Sentinel-1 annotation, the largest XML that is read, has about 2 MB.
XML_LIMIT_BYTES = 32 * 2**20
XML_LIMIT_TAGS = 1_000_000

_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d{1,9})?)Z?")


@dataclass(frozen=True)
class Node:
    """An element, and the name of its file. Paths are ElementTree's."""

    element: ElementTree.Element
    source: str

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self.source} is damaged: {cause}.")

    @contextmanager
    def translate_errors(self) -> Iterator[None]:
        """Report a ValueError, from values that give no sensor model, as damage to the file."""
        try:
            yield
        except ValueError as error:
            raise self.damaged(str(error)) from error

    def children(self, path: str) -> list["Node"]:
        """Return the elements at a path, of which there must be at least one."""
        found = [Node(element, self.source) for element in self.element.iterfind(path)]
        if not found:
            raise self.damaged(f"it has no <{path}>")
        return found

    def text(self, path: str, default: str | None = None) -> str:
        value = (self.element.findtext(path) or "").strip() or default
        if value is None:
            raise self.damaged(f"it has no value for <{path}>")
        return value

    def numbers(self, path: str) -> list[float]:
        text = self.text(path)
        try:
            values = [float(word) for word in text.split()]
        except ValueError:
            values = [np.nan]
        # No orbit, range or coefficient comes near this, and products of such numbers stay finite.
        if not all(abs(value) < 1e30 for value in values):
            raise self.damaged(f"<{path}> is {text[:40]!r}, which is not a usable number")
        return values

    def number(self, path: str) -> float:
        first, *others = self.numbers(path)
        if others:
            raise self.damaged(f"<{path}> has several numbers, and not one")
        return first

    def count(self, path: str) -> int:
        value = self.number(path)
        if not (value.is_integer() and 0 < value < 2**31):
            raise self.damaged(f"<{path}> is {value:g}, which is not a usable size")
        return int(value)

    def table(self, path: str, *fields: str) -> Array:
        """Return (elements at the path, fields) numbers."""
        return np.array([[node.number(field) for field in fields] for node in self.children(path)])

    def time(self, path: str) -> np.datetime64:
        text = self.text(path)
        if match := _TIME.fullmatch(text):
            with suppress(ValueError):
                return np.datetime64("T".join(match.groups()), "ns")
        raise self.damaged(f"<{path}> is {text[:40]!r}, which is not a UTC time")

    def seconds_since(self, start: np.datetime64, path: str, field: str) -> Array:
        """Return (n,) seconds from `start` to the time in `field` of each element at a path."""
        times = np.array([node.time(field) for node in self.children(path)])
        return (times - start) / np.timedelta64(1, "s")


def read_xml(path: Path) -> Node:
    return parse_xml(read_bytes(path, XML_LIMIT_BYTES), str(path))


def parse_xml(content: bytes, source: str) -> Node:
    """Return the root element. Entities are never expanded."""
    text = decode_text(content, source, legacy_encoding="latin-1").lstrip()
    # Entities can be declared only in a DOCTYPE, and the parser sees this very text, already decoded.
    if "<!DOCTYPE" in text:
        raise InputError(
            f"{source} has a DOCTYPE, which could declare XML entities. Such files are not read."
        )
    if text.count("<") > XML_LIMIT_TAGS:
        raise InputError(f"{source} is too large: the limit for XML is {XML_LIMIT_TAGS:,} tags.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{source} is damaged or truncated: it is not well-formed XML ({error}).") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return Node(root, source)
