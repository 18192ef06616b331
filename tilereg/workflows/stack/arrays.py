"""Takes users' cubes apart into dates, and gives the registered dates their coordinates back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import xarray as xr

from tilereg.errors import InputError
from tilereg.io.raster.opening import open_scene
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import CatalogueEntry
from tilereg.workflows.block.clouds import cloud_values
from tilereg.workflows.stack.inputs import GivenScene
from tilereg.workflows.stack.settings import StackSettings

Arrays = xr.DataArray | xr.Dataset


@dataclass(frozen=True)
class GivenCube:
    """An array or a Dataset with a time axis, as odc-stac and stackstac give them."""

    cube: Arrays

    @property
    def time(self) -> Hashable:
        """The name of its time axis."""
        for name in self.cube.dims:
            if name == "time" or self.cube[name].dtype.kind == "M":
                return name
        raise InputError(f"the cube has no time axis: its dimensions are {list(self.cube.dims)}")

    def dates(self) -> list[Arrays]:
        return [self.cube.isel({self.time: step}) for step in range(self.cube.sizes[self.time])]

    def like_the_input(self, registered: xr.DataArray) -> xr.DataArray:
        """Give a (time, band, y, x) array the cube's own name, and its coordinates along time and band."""
        cube, time = self.cube, self.time
        own = {name: values.variable for name, values in cube.coords.items() if values.dims == (time,)}
        registered = registered.drop_vars("time").rename(time=time).assign_coords(own)
        if isinstance(cube, xr.Dataset):
            return registered
        if cube.ndim == 3:
            registered = registered.squeeze("band", drop=True)
        elif cube.sizes.get("band") == registered.sizes["band"]:
            is_reordered = (
                "band" in cube.coords
                and registered["band"].dtype.kind == "U"
                and list(registered["band"]) != list(cube["band"])
            )
            bands = {
                name: values.variable for name, values in cube.coords.items() if values.dims == ("band",)
            }
            registered = registered if is_reordered else registered.assign_coords(bands)
        return registered.rename(cube.name) if cube.name and isinstance(cube.name, str) else registered


def given_scenes(dates: Sequence[Arrays], settings: StackSettings) -> list[GivenScene]:
    """Each date is named by its time, or by its position where it has none or shares it."""
    times = [_time_of(date) for date in dates]
    labels = [f"{time:%Y-%m-%dT%H%M%S}".removesuffix("T000000") if time else "" for time in times]
    shared = pd.Series(labels, dtype=object).duplicated(keep=False)
    found = []
    for step, (date, time, label) in enumerate(zip(dates, times, labels, strict=True)):
        label = f"{label or 'date'}_{step}" if shared[step] or not label else label
        scene = given_scene(_without_clouds(date, settings), label)
        found.append(replace(scene, entry=replace(scene.entry, acquired=time)))
    return found


def given_scene(array: Arrays, label: str) -> GivenScene:
    scene: Scene = open_scene(array, label)
    return GivenScene(CatalogueEntry(scene.name, label), scene)


def _time_of(date: Arrays) -> datetime | None:
    times = [one for name, one in date.coords.items() if one.size == 1 and one.dtype.kind == "M"]
    times.sort(key=lambda one: one.name != "time")
    time = pd.Timestamp(times[0].to_numpy().ravel()[0]) if times else pd.NaT
    return None if pd.isna(time) else time.floor("us").to_pydatetime().replace(tzinfo=UTC)


def _without_clouds(date: Arrays, settings: StackSettings) -> Arrays:
    """Turn the pixels that the band `cloud_mask` marks into gaps."""
    name = settings.cloud_mask
    if name is None:
        return date
    bands = date["band"].to_numpy().ravel().tolist() if "band" in date.coords else []
    names = list(date.data_vars) if isinstance(date, xr.Dataset) else bands
    if name not in names:
        raise InputError(
            f"setting cloud_mask: the cube has no band {name!r}, but {names or 'no named bands'}"
        )

    mask = date[name] if isinstance(date, xr.Dataset) else date.sel(band=name, drop=True)
    assert isinstance(mask, xr.DataArray)
    clear = ~_is_cloud(mask, *cloud_values(name, settings.cloud_classes))
    if isinstance(date, xr.DataArray):
        return _with_gaps(date, clear)
    return date.assign({key: _with_gaps(one, clear) for key, one in date.data_vars.items() if one.ndim >= 2})


def _is_cloud(mask: xr.DataArray, classes: tuple[int, ...], bits: int) -> xr.DataArray:
    """As for a raster: by its `bits`, or else by its `classes`, or else wherever it is neither zero nor nodata."""
    if classes:
        return mask.isin(classes)
    values = mask.where(mask != mask.rio.nodata).fillna(0)
    return values.astype(np.int64) & bits > 0 if bits else values != 0


def _with_gaps(image: xr.DataArray, clear: xr.DataArray) -> xr.DataArray:
    nodata = image.rio.nodata
    kept = image.where(clear) if nodata is None else image.where(clear, np.array(nodata, image.dtype))
    return kept.assign_attrs(image.attrs).transpose(*image.dims)
