"""One file of a DEM or a geoid: where its cells lie, and their values in metres."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pyproj
import rasterio
from affine import Affine
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, transformer
from tilereg.geometry.ellipsoid import wrap_degrees
from tilereg.geometry.grid import apply_affine_xy
from tilereg.geometry.terrain import HIGHEST_M, LOWEST_M
from tilereg.geometry.window import Window
from tilereg.io.remote import with_retries

ELLIPSOID = "the ellipsoid"

_UNITS_M = {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us survey foot": 1200 / 3937}
_EDGE_CELLS = 1e-6  # Rounding must not open a crack between tiles that touch.
_MAX_OPEN_FILES = 12  # A DEM may have more tiles than a process may open.


class OpenFiles:
    """Opens rasters when they are first needed, and closes them on leaving the `with` block."""

    def __init__(self) -> None:
        self._datasets: dict[str, DatasetReader] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._datasets:
            self._datasets.popitem()[1].close()

    def __getitem__(self, path: str) -> DatasetReader:
        if path not in self._datasets:
            if len(self._datasets) == _MAX_OPEN_FILES:
                self._datasets.pop(next(iter(self._datasets))).close()
            try:
                self._datasets[path] = with_retries(path, partial(rasterio.open, path))
            except RasterioError as error:
                raise InputError(f"Cannot read heights from {path}: {error}") from error
        return self._datasets[path]


@dataclass(frozen=True)
class HeightTile:
    path: str = field(repr=False)
    width: int
    height: int
    transform: Affine
    crs_wkt: str
    in_degrees: bool
    vertical_datum: str | None
    """What the file says its heights are measured from: `ELLIPSOID`, a datum's name, or nothing."""
    scale_m: float
    offset_m: float

    @classmethod
    def describe(cls, path: str) -> Self:
        # Without this, GDAL hides the vertical CRS of a GeoTIFF 1.0.
        with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), OpenFiles() as files:
            dataset = files[path]
            if not dataset.count or not dataset.crs or dataset.transform.is_degenerate:
                raise InputError(f"{path} cannot give heights: it needs a band, a CRS and a geotransform.")
            crs = pyproj.CRS.from_wkt(dataset.crs.to_wkt(version="WKT2_2019"))
            flat = crs.to_2d()
            if not (flat.is_geographic or flat.is_projected):
                raise InputError(
                    f"{path} cannot give heights: its CRS, {crs.name}, is not tied to the Earth."
                )
            datum, unit_m = _vertical(crs)
            unit_m = unit_m or _UNITS_M.get((dataset.units[0] or "").lower(), 1.0)
            in_degrees = flat.is_geographic and flat.axis_info[0].unit_name.lower().startswith("degree")
            scale_m, offset_m = dataset.scales[0] * unit_m, dataset.offsets[0] * unit_m
            grid = dataset.width, dataset.height, dataset.transform
            return cls(path, *grid, flat.to_wkt(), in_degrees, datum, scale_m, offset_m)

    @property
    def extent(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def project(self, lon_lat: Points) -> tuple[Array, Array]:
        """Return x and y in the file's CRS."""
        return transformer(WGS84, self.crs_wkt).transform(lon_lat[:, 0], lon_lat[:, 1])

    def to_cells(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return GDAL's columns and rows."""
        with np.errstate(invalid="ignore"):
            if self.in_degrees:
                # A file may count longitude from 0 to 360, or run across the antimeridian.
                middle, _ = apply_affine_xy(self.transform, *self.extent.centre)
                x = middle + wrap_degrees(x - middle)
            return apply_affine_xy(~self.transform, x, y)

    def contains(self, columns: Array, rows: Array) -> Array:
        across = np.abs(columns - self.width / 2) <= self.width / 2 + _EDGE_CELLS
        return across & (np.abs(rows - self.height / 2) <= self.height / 2 + _EDGE_CELLS)

    def to_lon_lat(self, columns: Array, rows: Array) -> Points:
        x, y = apply_affine_xy(self.transform, columns, rows)
        return np.column_stack(transformer(WGS84, self.crs_wkt).transform(x, y, direction="INVERSE"))

    def read(self, files: OpenFiles, window: Window) -> Array:
        """Return a window in float32 metres, with NaN in voids and beyond the file's edges."""
        inside = window & self.extent
        spans = (inside.top, inside.bottom), (inside.left, inside.right)
        heights_m = np.full(window.shape, np.nan, np.float32)
        heights_m[inside.within(window)] = self._read(files, window=spans)
        return heights_m

    def read_reduced(self, files: OpenFiles, most_cells: int) -> Array:
        """Return the whole file, decimated to at most so many cells a side."""
        return self._read(files, out_shape=(min(self.height, most_cells), min(self.width, most_cells)))

    def _read(self, files: OpenFiles, **selection: Any) -> Array:
        try:
            values = with_retries(self.path, lambda: files[self.path].read(1, masked=True, **selection))
        except RasterioError as error:
            raise InputError(f"{self.path} is damaged or truncated: {error.__cause__ or error}") from error
        heights_m = values.astype(float).filled(np.nan) * self.scale_m + self.offset_m
        # Heights that no land has, -9999 and -32768 above all, are voids that lack a tag.
        plausible = (heights_m >= LOWEST_M) & (heights_m <= HIGHEST_M)
        return np.where(plausible, heights_m, np.nan).astype(np.float32)


def _vertical(crs: pyproj.CRS) -> tuple[str | None, float | None]:
    """Return the vertical datum that a CRS declares, and its unit in metres."""
    for part in crs.sub_crs_list:
        part = (part.source_crs or part) if part.is_bound else part
        if part.is_vertical:
            name = part.name if part.name.lower() not in ("unknown", "unnamed", "") else None
            datum = ELLIPSOID if name and "ellipsoid" in name.lower() else name
            return datum, part.axis_info[0].unit_conversion_factor
    return (ELLIPSOID, crs.axis_info[2].unit_conversion_factor) if len(crs.axis_info) == 3 else (None, None)
