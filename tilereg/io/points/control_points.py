"""Control points from the user: a CSV file, or a `.points` file of the QGIS Georeferencer."""

import csv
import logging
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.io.text import read_text

log = logging.getLogger(__name__)

LIMIT_BYTES = 32 * 1024**2
LIMIT_POINTS = 100_000
_MAX_HEADER_LINES = 100
_CRS_LINE = re.compile(r'\s*"?#\s*CRS\s*:(.*)', re.IGNORECASE)
# A spreadsheet's errors, such as #N/A and #REF!, start like comments.
_COMMENT = re.compile(r"\s*#(?!N/?[AV]\b|[A-Z/0]+[!?]|##+[,;\t])")
# A quote opens a field only at its start.
_QUOTED_FIELD = re.compile(r'(?:^|(?<=[,;|\t])) *"(?:[^"]|"")*+(?P<closed>")?')
_MAX_LINES_IN_A_ROW = 100
_SUMMARY_LABEL = re.compile(
    "(grand|sub)?(totals?|totale|totaal|totaux|sums?|summe|somme|suma|soma|gesamt|ergebnis|gesamtergebnis)|"
    "mean|average|avg|median|mittelwert|moyenne|min(imum)?|max(imum)?|count|rmse?|std(dev)?|stdev|合计|总计|итого"
)
_SUM_TOLERANCE = 0.5  # A spreadsheet may show a sum in whole numbers.
_LEAST_POINTS = 3
_BOOLEANS = dict.fromkeys(("1", "1.0", "true", "yes"), True) | dict.fromkeys(
    ("0", "0.0", "false", "no"), False
)
_EXPECTED = (
    "the columns reference_col, reference_row (or map_x, map_y), moving_col and moving_row, "
    "or those four with no header, or a QGIS .points file"
)
# A comma comes late, because beside another separator it is a decimal mark. " " stands for any white space.
_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_BY_DECIMAL_MARK = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?(e[-+]?\d+)?", re.IGNORECASE),
}


_Rows = Mapping[int, Sequence[str]]
"""The fields of each row, by its line number from 1."""


class Frame(Enum):
    """What a pair of columns is measured in."""

    PIXEL = auto()
    MAP = auto()
    QGIS = auto()
    """As QGIS shows a raster: on the map if it has a geotransform, and otherwise at (column, −row)."""


class _Layout(NamedTuple):
    columns: tuple[str, ...]
    """The reference's x and y, then the moving image's, as `_normalise` spells them."""
    reference_frame: Frame
    moving_frame: Frame


# The first layout that a header holds is used.
_LAYOUTS = (
    _Layout(("referencecol", "referencerow", "movingcol", "movingrow"), Frame.PIXEL, Frame.PIXEL),
    _Layout(("mapx", "mapy", "movingcol", "movingrow"), Frame.MAP, Frame.PIXEL),
    _Layout(("mapx", "mapy", "sourcex", "sourcey"), Frame.QGIS, Frame.QGIS),
    _Layout(("mapx", "mapy", "pixelx", "pixely"), Frame.QGIS, Frame.QGIS),
)


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """The points in use, as the file gives them: (n,) line numbers, and (n, 2) positions in each image's frame."""

    name: str
    """The file, for messages."""
    lines: Array
    reference: Points
    moving: Points
    reference_frame: Frame
    moving_frame: Frame
    crs: str | None
    """The CRS of `reference` as WKT, if the file states one. Otherwise it is the reference image's."""


@dataclass(frozen=True)
class _Header:
    lines_used: int
    separator: str
    names: list[str]
    """Of every column. A file with no header gets those of the first layout."""
    layout: _Layout


def read_control_points(path: str | Path) -> ControlPoints:
    """Read a file of up to 32 MiB and 100,000 points.

    Rows whose `enable` is 0, or whose `status` is not "kept" (as in `tiepoints.csv`), are passed over, and so
    is a row of totals.
    """
    name = str(path)
    # Only ASCII matters here, so any legacy code page may be read as this one.
    lines = _join_quoted(read_text(path, LIMIT_BYTES, legacy_encoding="cp1252").split("\n"), name)
    header = _find_header(lines, name)
    layout = header.layout
    for column in layout.columns:
        if header.names.count(column) > 1:
            raise InputError(f"{name}, line {header.lines_used}: two columns are named {column}")
    rows = _read_rows(lines, header, name)
    values, numbers = _parse_numbers(rows, header.separator, name).reshape(-1, 4), np.array(list(rows), int)
    if len(values) > _LEAST_POINTS and np.allclose(values[:-1].sum(axis=0), values[-1], 0, _SUM_TOLERANCE):
        log.warning(
            "%s, line %d holds the sums of the rows above, and is not taken for a point", name, numbers[-1]
        )
        values, numbers = values[:-1], numbers[:-1]
    reference, moving = np.hsplit(values, 2)
    crs = _stated_crs(lines[: header.lines_used], name)
    return ControlPoints(name, numbers, reference, moving, layout.reference_frame, layout.moving_frame, crs)


def _join_quoted(lines: list[str], name: str) -> list[str]:
    """Put a row whose quoted field has line breaks on its first line, and leave the others empty."""
    joined = lines.copy()
    for first, line in enumerate(joined):
        if '"' not in line or _COMMENT.match(line) or _CRS_LINE.match(line):
            continue
        following = iter(range(first + 1, min(first + _MAX_LINES_IN_A_ROW, len(joined))))
        while not all(field["closed"] for field in _QUOTED_FIELD.finditer(joined[first])):
            if (index := next(following, None)) is None:
                raise InputError(
                    f"{name}, line {first + 1}: a quotation mark opens a value, and none closes it"
                )
            joined[first], joined[index] = f"{joined[first]} {joined[index]}", ""
    return joined


def _normalise(field: str) -> str:
    """A column's name in lower-case letters, without its unit, and with abbreviations spelt one way."""
    letters = re.sub("[^a-z]", "", re.sub(r"[(\[].*", "", field.lower()))
    letters = re.sub("^mov(?=col|row)", "moving", re.sub("^ref(?=col|row)", "reference", letters))
    return letters.replace("column", "col").replace("enabled", "enable")


def _find_header(lines: list[str], name: str) -> _Header:
    """Pass over titles and comments, up to a known header or to the first row of numbers."""
    unknown_header = None
    for index, line in enumerate(lines[:_MAX_HEADER_LINES]):
        if _CRS_LINE.match(line):
            continue
        splits = {separator: _split_fields(line, separator) for separator in _SEPARATORS}
        for separator, fields in splits.items():
            names = [_normalise(field) for field in fields]
            for layout in _LAYOUTS:
                if set(layout.columns) <= set(names):
                    return _Header(index + 1, separator, names, layout)
        if _COMMENT.match(line):
            continue
        if any(map(_mostly_numbers, splits.values())):
            # Under names that mean nothing to us, the order of the columns would be a guess.
            if unknown_header is None:
                for separator, fields in splits.items():
                    if len(fields) == 4 and all(map(_is_numeral, fields)):
                        return _Header(index, separator, list(_LAYOUTS[0].columns), _LAYOUTS[0])
            index = index if unknown_header is None else unknown_header
            raise InputError(f"{name}, line {index + 1}: expected {_EXPECTED}, not {lines[index][:80]!r}")
        if line.strip(' \t,;|"'):
            unknown_header = index if _looks_like_header(line, splits) else None
    raise InputError(f"{name} holds no control points: expected {_EXPECTED}")


def _looks_like_header(line: str, splits: dict[str, list[str]]) -> bool:
    """Tell column names from a title. `splits` holds the line's fields under each separator."""
    delimited = any(len(splits[separator]) >= 4 for separator in _SEPARATORS[:-1])
    spaced = len(splits[" "]) == 4 and bool(re.search(r"(?i)(x|col)\S*\s+\S*(y|row)", line))
    names = {_normalise(field) for fields in splits.values() for field in fields}
    return delimited or spaced or any(names.intersection(layout.columns) for layout in _LAYOUTS)


def _mostly_numbers(fields: list[str]) -> bool:
    return len(fields) > 1 and 2 * sum(map(_is_numeral, fields)) > len(fields)


def _read_rows(lines: list[str], header: _Header, name: str) -> _Rows:
    rows = {}
    width = len(header.names)
    for number, line in enumerate(lines[header.lines_used :], header.lines_used + 1):
        if not line.strip() or _COMMENT.match(line):
            continue
        fields, place = _split_fields(line, header.separator), f"{name}, line {number}"
        if _is_summary(fields):
            log.info("%s sums up other rows, and is not taken for a point", place)
            continue
        if len(fields) > width:
            hint = ". Decimal commas need semicolons between columns" if header.separator == "," else ""
            raise InputError(f"{place}: {len(fields)} values for {width} columns{hint}")
        if not fields or (not _is_numeral(fields[-1]) and list(map(_normalise, fields)) == header.names):
            continue
        fields += [""] * (width - len(fields))
        cells = dict(zip(header.names, fields, strict=True))
        if _is_enabled(cells, place):
            rows[number] = [cells[column] for column in header.layout.columns]
        if len(rows) > LIMIT_POINTS:
            raise InputError(f"{name} holds more than {LIMIT_POINTS:,} control points, which is the limit")
    return rows


def _is_summary(fields: list[str]) -> bool:
    """Whether the row's first value is a label such as "Total", "Mean (px)" or "Total: 12 points"."""
    label = re.sub(r"(?<=\w) *[:(].*|[\W_]", "", next(filter(None, fields), "").lower())
    return bool(_SUMMARY_LABEL.fullmatch(label))


def _is_enabled(cells: dict[str, str], place: str) -> bool:
    enable = (cells.get("enable") or "1").lower().replace(",", ".")
    if enable not in _BOOLEANS:
        raise InputError(f"{place}: enable must be 1 or 0, not {cells['enable'][:40]!r}")
    return _BOOLEANS[enable] and cells.get("status", "").lower() in ("", "kept")


def _stated_crs(lines: list[str], name: str) -> str | None:
    for number, line in enumerate(lines, 1):
        # A spreadsheet pads the line with separators. QGIS leaves it empty where the project has no CRS.
        if (found := _CRS_LINE.match(line)) and (text := found[1].strip(' \t,;"')):
            try:
                return pyproj.CRS(text).to_wkt()
            except pyproj.exceptions.CRSError:
                raise InputError(
                    f"{name}, line {number}: {text[:60]!r} is not a CRS. Give it as WKT, or like EPSG:32631"
                ) from None
    return None


def _split_fields(line: str, separator: str) -> list[str]:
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


def _is_numeral(field: str) -> bool:
    return _NUMERAL.fullmatch(field) is not None


def _parse_numbers(rows: _Rows, separator: str, name: str) -> Array:
    """Return (rows, fields) finite floats. One decimal mark holds for the whole table."""
    mark = _decimal_mark(rows, separator, name)
    values = [[_number(field, mark, f"{name}, line {line}") for field in row] for line, row in rows.items()]
    return np.array(values)


def _number(field: str, mark: str, place: str) -> float:
    if _is_numeral(field) and _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(field):
        value = float(re.sub(rf"[^-+\deE{mark}]", "", field).replace(",", "."))
        if math.isfinite(value):
            return value
    if not field:
        raise InputError(f"{place}: a coordinate is missing")
    hint = f" with {mark!r} as its decimal mark, like the file's others" if _is_numeral(field) else ""
    raise InputError(f"{place}: {field[:40]!r} is not a number{hint}")


def _decimal_mark(rows: _Rows, separator: str, name: str) -> str:
    """Go by the first value that can be read in only one way, or else by what is usual with the separator."""
    ambiguous, whole_numbers = None, False
    for line, row in rows.items():
        for field in filter(_is_numeral, row):
            marks = [mark for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items() if pattern.fullmatch(field)]
            if len(marks) == 1:
                return marks[0]
            if _COULD_BE_THOUSANDS.fullmatch(field):
                ambiguous = ambiguous or (line, field)
            else:
                whole_numbers = True
    if ambiguous is None:
        return "."
    line, field = ambiguous
    mark = field[-4]
    usual = "," if separator == ";" else "."
    if mark == usual or (mark == "." and not whole_numbers):
        return mark
    raise InputError(
        f"{name}, line {line}: in {field!r}, {mark!r} could mark decimals or thousands. "
        "Save the file with commas between columns, decimal points, and no thousands marks"
    )
