"""Tables of numbers in delimited text, with whichever separator and decimal mark a spreadsheet chose."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.errors import InputError

# A comma comes late, because beside another separator it is a decimal mark. " " stands for any white space.
SEPARATORS = (";", "\t", "|", ",", " ")
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?", re.IGNORECASE
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Row:
    line: int
    """From 1, as an editor counts."""
    fields: Sequence[str]


def split_fields(line: str, separator: str) -> list[str]:
    """Return a line's fields, unquoted and trimmed, without the empty ones at its end."""
    line = unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-")
    line = re.sub("[\u200b\u200e\u200f\ufeff]", "", line)
    if separator == " ":
        line = " ".join(line.split())
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # A field of over 128 kB is no number and no name.
        return [line]
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_numeral(field: str) -> bool:
    return _NUMERAL.fullmatch(field) is not None


def parse_numbers(rows: Sequence[Row], separator: str, name: str) -> Array:
    """Return the rows' fields as finite floats. One decimal mark holds for the whole table."""
    mark = _decimal_mark(rows, separator, name)
    return np.array(
        [[_number(field, mark, f"{name}, line {row.line}") for field in row.fields] for row in rows]
    )


def _number(field: str, mark: str, place: str) -> float:
    if is_numeral(field) and _NUMBERS[mark].fullmatch(field):
        value = float(re.sub(rf"[^-+\deE{mark}]", "", field).replace(",", "."))
        if math.isfinite(value):
            return value
    if not field:
        raise InputError(f"{place}: a coordinate is missing")
    hint = f" with {mark!r} as its decimal mark, like the file's others" if is_numeral(field) else ""
    raise InputError(f"{place}: {field[:40]!r} is not a number{hint}")


def _decimal_mark(rows: Sequence[Row], separator: str, name: str) -> str:
    """Go by the first value that can be read in only one way, or else by what is usual with the separator."""
    doubtful, whole_numbers = None, False
    for row in rows:
        for field in filter(is_numeral, row.fields):
            readings = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(field)]
            if len(readings) == 1:
                return readings[0]
            if _COULD_BE_THOUSANDS.fullmatch(field):
                doubtful = doubtful or (row.line, field)
            else:
                whole_numbers = True
    if doubtful is None:
        return "."
    line, field = doubtful
    mark, usual = field[-4], "," if separator == ";" else "."
    if mark == usual or (mark == "." and not whole_numbers):
        return mark
    raise InputError(
        f"{name}, line {line}: in {field!r}, {mark!r} could mark decimals or thousands. "
        "Save the file with commas between columns, decimal points, and no thousands marks"
    )
