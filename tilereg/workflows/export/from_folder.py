"""Exports from a result's folder, long after the run."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from tilereg.errors import InputError
from tilereg.io.raster.scene import Scene, open_scene
from tilereg.io.results.folder import REPORT
from tilereg.io.results.model_file import read_model
from tilereg.io.text import read_text
from tilereg.workflows.export.kinds import export
from tilereg.workflows.register.result import MODEL, PRODUCTS, TIEPOINTS

_REPORT_LIMIT_BYTES = 16 * 1024**2
_COLUMNS = {"map_x": float, "map_y": float, "moving_col": float, "moving_row": float, "status": str}


def export_folder(folder: str, kind: str, path: str, moving: str | None, overwrite: bool) -> None:
    """`moving` names the moving image, where it is no longer at the place that the report gives."""
    result = Path(folder).expanduser()
    if not (result / MODEL).is_file():
        raise InputError(f"{folder} holds no registration: there is no {MODEL} in it")
    model, tiepoints, report = read_model(result), _tiepoints(result / TIEPOINTS), _report(result / REPORT)
    stored = [_entry(report, role, "location", str) for role in ("reference", "moving")]
    scene = None
    if kind in ("gcps", "georeferenced") and (location := moving or stored[1]):
        scene = _moving(
            location, _entry(report, "settings", "moving_nodata", int | float), named=bool(moving)
        )
    inputs = [*(result / name for name in (*PRODUCTS, REPORT)), *filter(None, (*stored, moving))]
    export(model, tiepoints, scene, kind, path, overwrite, inputs)


def _moving(location: str, nodata: float | None, named: bool) -> Scene:
    try:
        return open_scene(location, "moving").with_nodata(nodata, "moving_nodata")
    except InputError as error:
        raise InputError(f"{error}" if named else f"{error}; name the moving image with --moving") from None


def _tiepoints(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype=_COLUMNS)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if missing := [name for name in _COLUMNS if name not in table]:
        raise InputError(f"{path} is not as tilereg wrote it: it has no column {missing[0]}")
    return table


def _report(path: Path) -> object:
    """A folder without one can still be exported, with the moving image named."""
    try:
        return json.loads(read_text(path, _REPORT_LIMIT_BYTES)) if path.exists() else None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _entry(report: object, section: str, name: str, kind: Any) -> Any:
    entries = report.get(section) if isinstance(report, dict) else None
    value = entries.get(name) if isinstance(entries, dict) else None
    return value if isinstance(value, kind) else None
