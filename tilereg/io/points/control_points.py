"""Control points from the user: a CSV file, or a `.points` file of the QGIS Georeferencer."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np
import pyproj

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.io.points.number_table import SEPARATORS, Row, is_numeral, parse_numbers, split_fields
from tilereg.io.text import read_text

LIMIT_BYTES, LIMIT_POINTS = 32 * 1024**2, 100_000
_LINES_ABOVE_THE_TABLE = 100
_CRS_LINE = re.compile(r'\s*"?#\s*CRS\s*:(.*)', re.IGNORECASE)
# A spreadsheet's errors, such as #N/A and #REF!, start like comments.
_COMMENT = re.compile(r"\s*#(?!N/?[AV]\b|[A-Z/0]+[!?]|##+[,;\t])")
_SWITCH = dict.fromkeys(("1", "1.0", "true", "yes"), True) | dict.fromkeys(("0", "0.0", "false", "no"), False)
_EXPECTED = (
    "the columns reference_col, reference_row (or map_x, map_y), moving_col and moving_row, "
    "or those four with no header, or a QGIS .points file"
)


class Frame(Enum):
    """What a pair of columns is measured in."""

    PIXEL = auto()
    MAP = auto()
    QGIS = auto()
    """As QGIS shows a raster: on the map if it has a geotransform, and otherwise at (column, −row)."""


# Names in lower case, with nothing but their letters. The first layout that a header holds is used.
_LAYOUTS = (
    (("referencecol", "referencerow", "movingcol", "movingrow"), Frame.PIXEL, Frame.PIXEL),
    (("mapx", "mapy", "movingcol", "movingrow"), Frame.MAP, Frame.PIXEL),
    (("mapx", "mapy", "sourcex", "sourcey"), Frame.QGIS, Frame.QGIS),
    (("mapx", "mapy", "pixelx", "pixely"), Frame.QGIS, Frame.QGIS),
)


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """The points in use, as the file gives them."""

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


def read_control_points(path: str | Path) -> ControlPoints:
    """Read a file of up to 32 MiB and 100,000 points.

    Rows whose `enable` is 0, or whose `status` is not "kept" (as in `tiepoints.csv`), are passed over.
    """
    name = str(path)
    # Only ASCII matters here, so any legacy code page may be read as this one.
    lines = read_text(path, LIMIT_BYTES, legacy_encoding="cp1252").split("\n")
    header = _find_header(lines, name)
    wanted, *frames = next(layout for layout in _LAYOUTS if set(layout[0]) <= set(header.names))
    for column in wanted:
        if header.names.count(column) > 1:
            raise InputError(f"{name}, line {header.lines_used}: two columns are named {column}")
    rows = _rows(lines, header, [header.names.index(column) for column in wanted], name)
    values = parse_numbers(rows, header.separator, name).reshape(-1, 4)
    numbers = np.array([row.line for row in rows], int)
    crs = _stated_crs(lines[: header.lines_used], name)
    return ControlPoints(name, numbers, values[:, :2], values[:, 2:], frames[0], frames[1], crs)


def _plain_name(field: str) -> str:
    letters = re.sub("[^a-z]", "", re.sub(r"[(\[].*", "", field.lower()))
    letters = re.sub("^mov(?=col|row)", "moving", re.sub("^ref(?=col|row)", "reference", letters))
    return letters.replace("column", "col").replace("enabled", "enable")


def _find_header(lines: list[str], name: str) -> _Header:
    """Pass over titles and comments, up to a known header or to the first row of numbers."""
    unknown_header = None
    for index, line in enumerate(lines[:_LINES_ABOVE_THE_TABLE]):
        if _CRS_LINE.match(line):
            continue
        readings = {separator: split_fields(line, separator) for separator in SEPARATORS}
        for separator, fields in readings.items():
            names = [_plain_name(field) for field in fields]
            if any(set(layout[0]) <= set(names) for layout in _LAYOUTS):
                return _Header(index + 1, separator, names)
        if _COMMENT.match(line):
            continue
        if any(len(fields) > 1 and _mostly_numbers(fields) for fields in readings.values()):
            # Under names that mean nothing to us, the order of the columns would be a guess.
            if unknown_header is None:
                for separator, fields in readings.items():
                    if len(fields) == 4 and all(map(is_numeral, fields)):
                        return _Header(index, separator, list(_LAYOUTS[0][0]))
            index = index if unknown_header is None else unknown_header
            raise InputError(f"{name}, line {index + 1}: expected {_EXPECTED}, not {lines[index][:80]!r}")
        if line.strip(' \t,;|"'):
            spaced_names = len(readings[" "]) == 4 and re.search(r"(?i)(x|col)\S*\s+\S*(y|row)", line)
            columns = any(len(readings[separator]) >= 4 for separator in SEPARATORS[:-1])
            unknown_header = index if columns or spaced_names or _names_a_column(readings) else None
    raise InputError(f"{name} holds no control points: expected {_EXPECTED}")


def _names_a_column(readings: dict[str, list[str]]) -> bool:
    names = {_plain_name(field) for fields in readings.values() for field in fields}
    return any(names.intersection(layout[0]) for layout in _LAYOUTS)


def _mostly_numbers(fields: list[str]) -> bool:
    return 2 * sum(map(is_numeral, fields)) > len(fields)


def _rows(lines: list[str], header: _Header, columns: list[int], name: str) -> list[Row]:
    rows: list[Row] = []
    width = len(header.names)
    for number, line in enumerate(lines[header.lines_used :], header.lines_used + 1):
        if not line.strip() or _COMMENT.match(line):
            continue
        fields, place = split_fields(line, header.separator), f"{name}, line {number}"
        if len(fields) > width:
            hint = ". Decimal commas need semicolons between columns" if header.separator == "," else ""
            raise InputError(f"{place}: {len(fields)} values for {width} columns{hint}")
        if not fields or (not is_numeral(fields[-1]) and list(map(_plain_name, fields)) == header.names):
            continue
        fields += [""] * (width - len(fields))
        if _in_use(dict(zip(header.names, fields, strict=True)), place):
            rows.append(Row(number, [fields[column] for column in columns]))
        if len(rows) > LIMIT_POINTS:
            raise InputError(f"{name} holds more than {LIMIT_POINTS:,} control points, which is the limit")
    return rows


def _in_use(cells: dict[str, str], place: str) -> bool:
    switch = (cells.get("enable") or "1").lower().replace(",", ".")
    if switch not in _SWITCH:
        raise InputError(f"{place}: enable must be 1 or 0, not {cells['enable'][:40]!r}")
    return _SWITCH[switch] and cells.get("status", "").lower() in ("", "kept")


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
