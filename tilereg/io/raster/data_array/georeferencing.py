"""What an xarray object says about its place on the ground."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from affine import Affine

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.swath import Swath, sampled_indexes
from tilereg.geometry.window import Window
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.georeferencing import fit_gcps
from tilereg.io.raster.variables import axis_of

_STACKSTAC_COORDINATES = "epsg", "proj:epsg", "proj:code"
_ON_LATTICE_PX = 0.01


def geometry_of(array: xr.DataArray, name: str) -> tuple[Geometry, tuple[str, ...]]:
    """The geometry of an array from `read_array`, and a note of anything that had to be assumed."""
    crs = _crs(array)
    if not (crs and {"x", "y"} <= set(array.coords)) and (swath := _swath(array, name)):
        return swath, ()
    transform, assumed = _transform(array, name)
    grid = Grid(array.sizes["x"], array.sizes["y"], transform, crs)
    gcps = array.rio.get_gcps() if crs and transform.e > 0 else None
    if not gcps or not _stored_transform(array).is_identity:
        note = (
            f"{name} has no transform that fits it, so its coordinates are taken for the pixels' {assumed}."
        )
        return grid, (note,) if assumed and crs else ()
    # Beside GCPs, the coordinates only count the file's pixels.
    source = Path(array.encoding.get("source", ""))
    if "x" not in array.coords and source.is_file():
        with RasterFile(str(source), name).opened() as whole:
            if whole.shape != array.shape[1:]:
                raise InputError(
                    f"{name} is a slice, so its ground control points no longer fit; give it whole"
                )
    return fit_gcps(gcps, grid, name), ()


def _swath(array: xr.DataArray, name: str) -> Swath | None:
    planes = {
        axis_of(key, one.attrs): one for key, one in array.coords.items() if set(one.dims) == {"y", "x"}
    }
    if not {"lon", "lat"} <= planes.keys():
        return None
    extent = Window(0, 0, array.sizes["x"], array.sizes["y"])
    columns, rows = sampled_indexes(extent.width), sampled_indexes(extent.height)
    lon, lat = (_degrees(planes[axis].transpose("y", "x").isel(x=columns, y=rows)) for axis in ("lon", "lat"))
    try:
        return Swath.fit(extent, columns + 0.5, rows + 0.5, lon, lat)
    except ValueError as error:
        raise InputError(f"{name} cannot be placed by its latitudes and longitudes: {error}") from None


def _degrees(coordinate: xr.DataArray) -> Array:
    """Unpack values that were opened as they are stored."""
    values = coordinate.to_numpy()
    values = np.where(values == coordinate.attrs.get("_FillValue"), np.nan, values.astype(float))
    return values * coordinate.attrs.get("scale_factor", 1) + coordinate.attrs.get("add_offset", 0)


def _stored_transform(array: xr.DataArray) -> Affine:
    """rioxarray would work the transform out from the coordinates, if it saw them."""
    return array.drop_vars(["x", "y"], errors="ignore").rio.transform()


def _rotated_transform(array: xr.DataArray, stored: Affine) -> Affine:
    """rioxarray gives a rotated grid 2-D coordinates, which show how it has been sliced."""
    if "xc" not in array.coords or "yc" not in array.coords or min(array.shape[1:]) < 2:
        return stored
    corners = np.array([[0, 0], [array.shape[2] - 1, 0], [0, array.shape[1] - 1]])
    ground = np.array([[float(array[axis].isel(x=x, y=y)) for axis in ("xc", "yc")] for x, y in corners])
    unsliced = np.allclose(apply_affine(~stored, ground), corners + 0.5, rtol=0, atol=1e-3)
    return stored if unsliced else fit_affine(corners + 0.5, ground)


def _crs(array: xr.DataArray) -> str | None:
    crs = array.rio.crs
    if crs is None and "epsg" in array.coords:
        crs = rioxarray.crs.crs_from_user_input(int(array.coords["epsg"]))
    return crs.to_wkt() if crs else None


def _transform(array: xr.DataArray, name: str) -> tuple[Affine, str | None]:
    """Coordinates outrank a stored transform, which slicing outdates.

    Also returns what they were taken for, "corners" or "centres", where no transform tells.
    """
    stored = _stored_transform(array)
    if stored.b or stored.d:
        return _rotated_transform(array, stored), None
    if "x" not in array.coords or "y" not in array.coords:
        return stored, None
    left, across = _axis(array["x"], stored.c, stored.a, name)
    top, down = _axis(array["y"], stored.f, stored.e, name)
    as_centres = Affine(across, 0, left, 0, down, top)
    # A coarsened or thinned array's labels are still those of the original pixels.
    half = (across / 2, down / 2) if stored.is_identity else (stored.a / 2, stored.e / 2)
    as_corners = Affine(across, 0, left + half[0], 0, down, top + half[1])
    if _on_lattice(as_centres, stored):
        return as_centres, None
    # stackstac labels a pixel by its corner, unless it is told otherwise.
    by_stackstac = any(key in array.coords for key in _STACKSTAC_COORDINATES) or "spec" in array.attrs
    by_rioxarray = not stored.is_identity and "transform" not in array.attrs
    if _on_lattice(as_corners, stored):
        from_origin = np.allclose(~stored * (as_corners.c, as_corners.f), 0, atol=_ON_LATTICE_PX)
        # Other such coordinates may have been moved on purpose.
        return (
            (as_corners, None) if by_stackstac or from_origin or not by_rioxarray else (as_centres, "centres")
        )
    if by_rioxarray:
        return as_centres, "centres" if by_stackstac else None
    # It also puts the pixels' edges at multiples of their size, unless it follows its items' own grid.
    snapped = _on_lattice(as_centres, Affine.scale(across, down))
    if not by_stackstac or (snapped and not _on_lattice(as_corners, _items_transform(array))):
        return as_centres, "centres"
    return as_corners, "corners"


def _on_lattice(transform: Affine, lattice: Affine) -> bool:
    """Whether the pixels of the two coincide."""
    if lattice.is_identity or not np.allclose((transform.a, transform.e), (lattice.a, lattice.e), 1e-6, 0):
        return False
    steps = np.array([(transform.c - lattice.c) / lattice.a, (transform.f - lattice.f) / lattice.e])
    return bool(np.abs(steps - steps.round()).max() <= _ON_LATTICE_PX)


def _items_transform(array: xr.DataArray) -> Affine:
    """The transform that stackstac copies from the STAC items, or the identity."""
    with suppress(KeyError, TypeError, ValueError, IndexError):
        values = array.coords["proj:transform"].to_numpy().ravel()
        return Affine(*map(float, (values[0] if values.dtype == object else values)[:6]))
    return Affine.identity()


def _axis(coordinate: xr.DataArray, stored_edge: float, stored_step: float, name: str) -> tuple[float, float]:
    """Return the first pixel's outer edge and the step between pixels, in the coordinate's unit."""
    values = coordinate.to_numpy().astype(float)
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else stored_step
    rounding = 4 * np.spacing(np.abs(coordinate.to_numpy()).max()) if coordinate.dtype.kind == "f" else 0
    tolerance = max(0.01 * abs(step), float(rounding))
    if not step or np.abs(values - values[0] - step * np.arange(len(values))).max() > tolerance:
        raise InputError(f"{name}: the {coordinate.name} coordinates are not evenly spaced")
    if abs(step - stored_step) * len(values) <= tolerance:
        # On the stored lattice, its exact numbers are better than rounded coordinates.
        skipped = round((values[0] - stored_edge) / stored_step - 0.5)
        if abs(stored_edge + (skipped + 0.5) * stored_step - values[0]) <= tolerance:
            return stored_edge + skipped * stored_step, stored_step
    return float(values[0] - step / 2), float(step)
