"""`model.json`. Every version ever written must stay readable; `tests/samples` holds one of each."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from tilereg.errors import InputError
from tilereg.geometry.base import Geometry
from tilereg.geometry.gcps import BentGrid
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors import sensor_from_dict
from tilereg.geometry.window import Window
from tilereg.io.terrain.dem import terrain_from_dict
from tilereg.io.text import read_text
from tilereg.models.corrections.affine import AffineCorrection, ShiftCorrection
from tilereg.models.corrections.base import Correction
from tilereg.models.corrections.piecewise import PiecewiseCorrection
from tilereg.models.corrections.polynomial import PolynomialCorrection
from tilereg.models.corrections.projective import ProjectiveCorrection
from tilereg.models.corrections.smooth import SmoothCorrection
from tilereg.models.mapping import Mapping, Model
from tilereg.version import __version__

FORMAT, FORMAT_VERSION = "tilereg-model", 1
_LIMIT_BYTES = 512 * 1024**2


def _raw_geometry(stored: dict[str, Any]) -> RawGeometry:
    low_m, high_m = map(float, stored["height_range_m"])
    sensor, terrain = sensor_from_dict(stored["sensor"]), terrain_from_dict(stored["terrain"])
    return RawGeometry(int(stored["width"]), int(stored["height"]), sensor, terrain, (low_m, high_m))


_GEOMETRIES: dict[str, Callable[[dict[str, Any]], Geometry]] = {
    "grid": Grid.from_dict,
    "bent_grid": BentGrid.from_dict,
    "raw": _raw_geometry,
}
_CORRECTIONS: dict[str, Callable[[dict[str, Any]], Correction]] = {
    "shift": ShiftCorrection.from_dict,
    "affine": AffineCorrection.from_dict,
    "projective": ProjectiveCorrection.from_dict,
    "polynomial": PolynomialCorrection.from_dict,
    "smooth": SmoothCorrection.from_dict,
    "piecewise": PiecewiseCorrection.from_dict,
}


def model_text(model: Model) -> str:
    mapping, footprint = model.mapping, model.footprint
    stored = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "reference": model.reference.to_dict(),
        "grid": mapping.grid.to_dict(),
        "footprint": [footprint.left, footprint.top, footprint.right, footprint.bottom],
        "moving": mapping.image.to_dict(),
        "frame": list(mapping.frame[:6]),
        "by_frame": mapping.by_frame,
        "correction": mapping.correction.to_dict(),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in stored.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_model(path: str | Path) -> Model:
    """`path` is a model file, or the folder that holds `model.json`."""
    path = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
    try:
        stored = json.loads(read_text(path, _LIMIT_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a tilereg model, or is damaged: {error}") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} is not a tilereg model")
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stored.get('format_version')}, and tilereg {__version__} reads "
            f"version {FORMAT_VERSION}; upgrade tilereg"
        )
    try:
        return _parsed(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(
            f"{path} is damaged, or from a later tilereg: {error} is missing or unknown"
        ) from None
    except (ValueError, TypeError, IndexError, ArithmeticError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _parsed(stored: dict[str, Any]) -> Model:
    reference, moving = (_GEOMETRIES[stored[role]["type"]](stored[role]) for role in ("reference", "moving"))
    correction = _CORRECTIONS[stored["correction"]["type"]](stored["correction"])
    grid, frame = Grid.from_dict(stored["grid"]), Affine(*map(float, stored["frame"]))
    footprint = Window(*map(int, stored["footprint"]))
    for crs in filter(None, (reference.crs, grid.crs, moving.crs)):
        pyproj.CRS(crs)
    if frame.is_degenerate or grid.transform.is_degenerate or footprint.empty:
        raise ValueError("its frame, grid or footprint has no size")
    json.dumps(stored, allow_nan=False)
    if not np.isfinite(correction.shift_at(footprint.lattice(3))).all():
        raise ValueError("its correction gives no number")
    return Model(reference, Mapping(grid, moving, frame, correction, bool(stored.get("by_frame"))), footprint)
