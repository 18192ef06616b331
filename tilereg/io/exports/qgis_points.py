"""The `.points` file of the QGIS Georeferencer."""

import re
from pathlib import Path

import numpy as np

from tilereg.arrays import Points

_QUOTED = re.compile(r'"[^"]*"')
_FORMULA_START = re.compile(r'(?<=[",;])[\s=+@-]*[=+@-]')


def write_qgis_points(path: Path, on_map: Points, source: Points, crs: str | None) -> None:
    """`on_map` is (n, 2) in `crs`, which is WKT. `source` is (n, 2), where QGIS shows each point in the raster."""
    header = [f"#CRS: {_without_formulas(crs)}"] if crs else []
    header.append("mapX,mapY,sourceX,sourceY,enable,dX,dY,residual")
    # QGIS works out the last three columns itself, for the transform that its user picks.
    rows = (",".join(f"{value:.10f}" for value in row) + ",1,0,0,0" for row in np.c_[on_map, source].tolist())
    path.write_text("\n".join([*header, *rows, ""]), "utf-8", newline="\n")


def _without_formulas(wkt: str) -> str:
    """The names in a CRS are free text from the user's file, and a spreadsheet would split them into cells."""
    return _QUOTED.sub(lambda name: _FORMULA_START.sub("", name[0]), " ".join(wkt.split()))
