"""An image with its geometry and metadata, and what the settings add to it."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from tilereg.arrays import Points
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry
from tilereg.geometry.grid import Grid
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.terrain import Terrain
from tilereg.io.masks.mask import Mask
from tilereg.io.products import Product
from tilereg.io.products.sentinel1.calibration import Calibration
from tilereg.io.raster.bands import RasterContent, can_hold, list_bands
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.georeferencing import is_ortho_ready, on_terrain
from tilereg.io.terrain.dem import terrain_stamps

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

SceneLike: TypeAlias = "str | os.PathLike[str] | xr.DataArray | xr.Dataset"


@dataclass(frozen=True)
class Scene:
    """An image, with its geometry and metadata. Its pixels are read only when they are needed."""

    name: str
    pixels: xr.DataArray | None
    """Chunked, (band, y, x). None where there is a `file`."""
    geometry: Geometry
    content: RasterContent
    file: RasterFile | None
    """The file, if there is one. A task then reads its own window, and no chunk travels between workers."""
    fingerprint: str
    """Changes when the pixels or their georeferencing do."""
    sensor_geometry: RawGeometry | None = None
    """A sensor model that still needs terrain, which `over` gives it."""
    notes: tuple[str, ...] = ()
    """What was assumed about the scene, for the report."""
    masks: tuple[Mask, ...] = ()
    """Pixels that are not matched, but are still written."""
    area: Points | None = None
    """The (n, 2) outline of an area of interest, in the scene's CRS."""
    store: str | None = None
    """The Zarr store that `pixels` reads, if any."""
    warnings: tuple[str, ...] = ()
    """What the user should mend about the scene, for the report. Each was logged when the scene was opened."""
    channels: tuple[Product, ...] = ()
    """For a raw SAR product, the polarisation in each band."""
    clouds: Mask | None = None
    """The one of `masks` that is its product's own map of clouds."""
    heights: Terrain | None = None
    """Under a map-projected scene, which may never have been corrected for them."""

    def with_terrain(self, terrain: Terrain | None) -> Scene:
        """Place a raw scene on the terrain. Any other scene stays as it is."""
        if terrain is None or self.sensor_geometry is None:
            return self
        grid = self.geometry
        if isinstance(grid, Grid) and grid.crs and not is_ortho_ready(self.sensor_geometry, grid):
            note = f"{self.name} is map-projected, and its RPC, which does not fit that, is ignored."
            return replace(self, sensor_geometry=None, notes=(*self.notes, note))
        return replace(
            self,
            geometry=on_terrain(self.sensor_geometry, terrain, self.name),
            fingerprint=digest(self.fingerprint, terrain_stamps(terrain)),
            sensor_geometry=None,
            notes=(*self.notes, *terrain.notes),
        )

    def calibrated(self, quantity: str | None, decibels: bool) -> Scene:
        """The scene that is written as "sigma0" or "gamma0". Its tables are read and checked now."""
        if quantity is None:
            return self
        readers = [channel.read_calibration for channel in self.channels if channel.read_calibration]
        if not readers:
            kind = self.channels[0].description if self.channels else "not one, or has lost its annotation"
            raise InputError(
                f"setting calibrate: it is for Sentinel-1 GRD products, and {self.name} is {kind}"
            )
        tables = tuple(read(quantity) for read in readers)
        named = zip(self.content.bands, self.channels, strict=True)
        bands = tuple(replace(band, name=channel.polarisation) for band, channel in named)
        calibration = Calibration(tables, self.geometry.extent, quantity, decibels)
        return replace(
            self,
            content=replace(self.content, bands=bands, calibration=calibration),
            fingerprint=digest(self.fingerprint, tables),
            notes=(*self.notes, *(note for table in tables for note in table.notes)),
        )

    def with_warnings(self, found: Sequence[str]) -> Scene:
        for warning in found:
            log.warning("%s", warning)
        return replace(self, warnings=(*self.warnings, *found))

    def with_nodata(self, nodata: float | None, setting: str) -> Scene:
        if nodata is None:
            return self
        if not can_hold(self.content.dtype, nodata):
            raise InputError(
                f"setting {setting}: {self.name} holds {self.content.dtype}, which cannot be {nodata}"
            )
        bands = tuple(replace(band, nodata=None) for band in self.content.bands)
        return replace(self, content=replace(self.content, bands=bands, nodata=nodata))

    def is_file(self, path: str | os.PathLike[str]) -> bool:
        """Whether the path is the scene's own, or that of a file that holds some of it."""
        if not Path(path).exists():
            return False
        names = [self.file.location, *self.file.read(lambda one: one.files)] if self.file else [self.store]
        return any(name and os.path.exists(name) and Path(path).samefile(name) for name in names)  # noqa: PTH110

    def with_class_note(self) -> Scene:
        """For a scene that is to be resampled: say which bands are not interpolated."""
        classes = [band for band in self.content.bands if band.categorical]
        if not classes:
            return self
        note = f"{self.name} holds classes or flags in {list_bands(classes)}; those take the nearest value."
        return replace(self, notes=(*self.notes, note))

    def matching_note(self, matched: Sequence[int]) -> str | None:
        """Name the bands that were matched, or those that were not if they are no more. Classes never are."""
        used = [band for band in self.content.bands if band.index in matched]
        others = [band for band in self.content.bands if band.index not in matched and not band.categorical]
        if not others:
            return None
        which = f"on {list_bands(used)}" if len(used) < len(others) else f"without {list_bands(others)}"
        return f"{self.name} is matched {which}."

    def band_indexes(self) -> tuple[int, ...]:
        return tuple(band.index for band in self.content.bands)

    def bands_to_match(self, choice: int | str | None, setting: str) -> tuple[int, ...]:
        """The band that `setting` chooses by number or name, or else all that are fit to be matched."""
        bands = self.content.bands
        if choice is None and self.content.time_bands:
            raise InputError(
                f"{self.name} has {len(bands)} time steps; choose one to match, from 1, with {setting}"
            )
        if choice is None:
            measured = self.content.measured
            return tuple(band.index for band in [one for one in measured if one.matched] or measured)
        chosen = [one for one in bands if one.index == choice or one.name == choice]
        chosen = chosen or [one for one in bands if one.is_called(str(choice))]
        if len(chosen) > 1:
            numbers = " and ".join(str(band.index) for band in chosen)
            raise InputError(
                f"setting {setting}: bands {numbers} of {self.name} are called {choice}; give a number"
            )
        if not chosen:
            has = (
                list_bands(bands)
                if any(band.name for band in bands)
                else f"{len(bands)} band{'s' * (len(bands) > 1)}"
            )
            raise InputError(f"setting {setting}: there is no band {choice} in {self.name}, which has {has}")
        return (chosen[0].index,)
