"""Lists of pixel positions, one a line."""

import re

import numpy as np

from tilereg.arrays import Points
from tilereg.errors import InputError

LIMIT_BYTES = 256 * 1024**2


def parse_points(text: str, name: str) -> Points:
    """Return (n, 2) positions from "column row" lines. Blank lines, # comments and a header are passed over."""
    points: list[tuple[float, float]] = []
    lines = [line.partition("#")[0].strip() for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        fields = _fields(line)
        try:
            column, row = map(float, fields)
            points.append((column, row))
        except ValueError:
            if fields and (points or re.match(r"[-+.]?\d", fields[0])):
                message = f"{name}, line {number}: expected a column and a row, not {line[:60]!r}"
                raise InputError(message) from None
    if not points and any(lines[1:]):
        raise InputError(f"{name} holds no line with a column and a row")
    return np.array(points, float).reshape(-1, 2)


def _fields(line: str) -> list[str]:
    """Split a line. A comma is a decimal mark where something else already separates two numbers."""
    line = line.replace('"', " ").replace("\N{MINUS SIGN}", "-")
    fields = line.replace(";", " ").split()
    if len(fields) == 2 and not any("." in field or field[0] == "," or field[-1] == "," for field in fields):
        return [field.replace(",", ".") for field in fields]
    return " ".join(fields).replace(",", " ").split()


def format_points(points: Points) -> str:
    return "".join(f"{column:.4f} {row:.4f}\n" for column, row in points.tolist())
