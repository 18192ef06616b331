"""Exports from a result's folder, long after the run."""

from pathlib import Path

import pandas as pd
from pydantic import BaseModel, ValidationError

from tilereg.errors import InputError
from tilereg.io.raster.opening import open_scene
from tilereg.io.raster.scene import Scene
from tilereg.io.results.folder import REPORT
from tilereg.io.results.model_file import read_model
from tilereg.io.text import read_text
from tilereg.workflows.export.kinds import export
from tilereg.workflows.register.folder import MODEL, TIEPOINTS, product_names

_REPORT_LIMIT_BYTES = 16 * 1024**2
_COLUMNS = {"map_x": float, "map_y": float, "moving_col": float, "moving_row": float, "status": str}


class _Scene(BaseModel):
    location: str | None = None


class _Settings(BaseModel):
    moving_nodata: float | None = None


class _Report(BaseModel):
    """The little that an export needs of a report, of whichever release."""

    status: str = "registered"
    reference: _Scene = _Scene()
    moving: _Scene = _Scene()
    settings: _Settings = _Settings()


def export_folder(folder: str, kind: str, path: str, moving: str | None, overwrite: bool) -> None:
    """`moving` names the moving image, where it is no longer at the place that the report gives."""
    result = Path(folder).expanduser()
    if not (result / MODEL).is_file():
        raise InputError(f"{folder} holds no registration: there is no {MODEL} in it")
    model, tiepoints, report = read_model(result), _tiepoints(result / TIEPOINTS), _report(result / REPORT)
    scene = None
    if kind in ("gcps", "georeferenced") and (location := moving or report.moving.location):
        scene = _moving(location, report.settings.moving_nodata, named=bool(moving))
    images = [one for one in (report.reference.location, report.moving.location, moving) if one]
    inputs = [*(str(result / name) for name in (*product_names(report.status), REPORT)), *images]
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


def _report(path: Path) -> _Report:
    """A folder without one can still be exported, with the moving image named."""
    try:
        return (
            _Report.model_validate_json(read_text(path, _REPORT_LIMIT_BYTES)) if path.exists() else _Report()
        )
    except ValidationError as error:
        raise InputError(f"{path} is damaged: {error.errors()[0]['msg']}") from None
