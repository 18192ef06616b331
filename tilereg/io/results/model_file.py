"""`model.json`. Every version ever written must stay readable; `tests/samples` holds one of each."""

import json
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from pydantic import FiniteFloat, ValidationError

from tilereg.errors import InputError
from tilereg.geometry.base import Geometry
from tilereg.geometry.gcps import PolynomialGrid
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors import Sensor
from tilereg.geometry.sensors.leaning import LeaningImage
from tilereg.geometry.sensors.range_axis import GroundRange, RangeAxis, SlantRange
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.geometry.sensors.rpc import Rpc
from tilereg.geometry.stored import ByType, Stored, fields_to_json, from_json
from tilereg.geometry.swath import Swath
from tilereg.geometry.terrain import ConstantHeight, Terrain
from tilereg.geometry.window import Window
from tilereg.io.terrain.dem import Dem, require_files
from tilereg.io.text import read_text
from tilereg.models.corrections.base import Correction
from tilereg.models.corrections.kinds import KINDS
from tilereg.models.mapping import Mapping, Model
from tilereg.version import __version__

FORMAT = "tilereg-model"
FORMAT_VERSION = 1
_LIMIT_BYTES = 512 * 1024**2  # Far above any real model; a wrong file must not fill the memory.
_IMPLEMENTATIONS: dict[Any, tuple[type[Stored], ...]] = {
    Geometry: (Grid, PolynomialGrid, RawGeometry, Swath),
    Sensor: (Rpc, RangeDoppler, LeaningImage),
    RangeAxis: (SlantRange, GroundRange),
    Terrain: (ConstantHeight, Dem),
    Correction: tuple(kind.correction for kind in KINDS),
}


@dataclass(frozen=True, kw_only=True)
class _ModelFile:
    """The keys after the header, in the order in which they are written."""

    reference: ByType[Geometry]
    grid: ByType[Grid]
    footprint: tuple[int, int, int, int]
    moving: ByType[Geometry]
    frame: tuple[FiniteFloat, ...]
    by_frame: bool = False
    correction: ByType[Correction]

    def to_model(self) -> Model:
        """Raises ValueError, or InputError for a missing DEM, if the parts make no usable model."""
        frame, footprint = Affine(*self.frame), Window(*self.footprint)
        for geometry in self.reference, self.grid, self.moving:
            if geometry.crs:
                _check_crs(geometry.crs)
            if isinstance(geometry, RawGeometry):
                require_files(geometry.terrain)
        if frame.is_degenerate or self.grid.transform.is_degenerate or footprint.empty:
            raise ValueError("its frame, grid or footprint has no size")
        if not np.isfinite(self.correction.shift_at(footprint.lattice(3))).all():
            raise ValueError("its correction gives no number")
        mapping = Mapping(self.grid, self.moving, frame, self.correction, self.by_frame)
        if isinstance(self.moving, RawGeometry) and isinstance(self.moving.sensor, LeaningImage):
            mapping = replace(mapping, image=self.moving.sensor.flat, relief=self.moving)
        return Model(self.reference, mapping, footprint)


@lru_cache(16)
def _check_crs(crs: str) -> None:
    """A stack has thousands of models in one CRS."""
    pyproj.CRS(crs)


def model_text(model: Model) -> str:
    """Return the file's JSON, with one top-level key a line."""
    content = _ModelFile(
        reference=model.reference,
        grid=model.mapping.grid,
        footprint=astuple(model.footprint),
        moving=model.mapping.relief or model.mapping.image,
        frame=model.mapping.frame[:6],
        by_frame=model.mapping.by_frame,
        correction=model.mapping.correction,
    )
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    stored = header | fields_to_json(content)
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
        return from_json(_ModelFile, stored, _IMPLEMENTATIONS).to_model()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        key, cause = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
        raise InputError(f"{path} is damaged, or from a later tilereg: {key}: {cause}") from None
    except (ValueError, TypeError, IndexError, ArithmeticError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
