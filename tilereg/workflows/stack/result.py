"""`tilereg.stack`, and what it returns."""

import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from tilereg.errors import InputError
from tilereg.io.raster.scene import SceneLike
from tilereg.io.results.mosaic_reports import StackReport, UsedScene
from tilereg.io.results.store import Store
from tilereg.report.figures import plots
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.dates import lazy_date
from tilereg.workflows.block import inspection
from tilereg.workflows.block.run import refusal
from tilereg.workflows.stack.arrays import Arrays, GivenCube, given_scene, given_scenes
from tilereg.workflows.stack.cube import Cube
from tilereg.workflows.stack.findings import stack_report
from tilereg.workflows.stack.inputs import StackInputs
from tilereg.workflows.stack.placing import PlacedStack, place_dates
from tilereg.workflows.stack.publishing import StackFolder
from tilereg.workflows.stack.run import update
from tilereg.workflows.stack.settings import StackSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

Dates: TypeAlias = "SceneLike | Sequence[SceneLike]"


class Stack:
    """What `tilereg.stack` returns. It is not meant to be constructed directly."""

    def __init__(
        self, report: StackReport, placed: Callable[[], PlacedStack], given: GivenCube | None
    ) -> None:
        self._report, self._placed, self._given = report, placed, given

    @property
    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        return self._report.as_dict()

    @property
    def dates(self) -> pd.DataFrame:
        """One row a date, by its name: its time, status, shift and error in pixels, or why it is left out."""
        times = {one.name: one.acquired for one in self._placed().inputs.scenes}
        rows = []
        for row in self._report.scenes:
            figures = (
                (*row.correction.shift_px, row.error_px.typical)
                if isinstance(row, UsedScene)
                else (None,) * 3
            )
            rows.append((row.name, times.get(row.name), row.status, *figures, getattr(row, "reason", None)))
        numbers = ["shift_col", "shift_row", "error_px"]
        table = pd.DataFrame(rows, columns=["name", "time", "status", *numbers, "reason"])
        return table.astype(dict.fromkeys(numbers, float)).set_index("name")

    def warp(self) -> xr.DataArray:
        """The dates on one grid, as a lazy (time, band, y, x) array.

        A cube keeps its whole time axis: a date that is left out holds nodata, and the coordinate `used` is False.
        Other scenes give the dates that are used, in order of time.
        """
        stack = self._placed()
        cube, dates = Cube(stack), {date.opened.name: date for date in stack.dates}
        for warning in cube.warnings:
            log.warning("%s", warning)
        names = [one.name for one in stack.inputs.listed] if self._given else list(dates)
        steps = [
            lazy_date(cube.tiles(dates[name]) if name in dates else None, stack.grid, cube.content)
            for name in names
        ]
        array = xr.concat(steps, "time", coords="minimal", compat="override", join="override")
        bands = [band.name for band in cube.content.bands]
        if all(bands) and len(set(bands)) == len(bands):
            array = array.assign_coords(band=bands)
        times = [
            dates[name].opened.acquired.replace(tzinfo=None) if name in dates else None for name in names
        ]
        used = [name in dates for name in names]
        array = array.assign_coords(
            time=np.array(times, "datetime64[ns]"), scene=("time", names), used=("time", used)
        )
        return self._given.like_the_input(array) if self._given else array

    def plot(self) -> "Figure":
        """Draw each date's shift and error over time, as a matplotlib figure."""
        return plots.plot_dates(self._report)

    def __repr__(self) -> str:
        used = [row for row in self._report.scenes if isinstance(row, UsedScene)]
        error_px = np.nanmedian([row.error_px.typical for row in used])
        return (
            f"<Stack: {len(used)} of {len(self._report.scenes)} dates, a median of {error_px:.2f} px apart>"
        )


def stack(dates: Dates, reference: "SceneLike | None" = None, **settings: Any) -> Stack:
    """Co-register a time series, with a reference or without one.

    `dates` is an xarray cube with a time axis, a list of arrays, a list of paths and patterns, or a job file
    (.toml). The keywords are a job file's keys. With `output`, the stack is written there, or brought up to date.
    Tasks run on the active dask client, or on local threads.

    Raises `InputError` for unusable input, and `RegistrationRefused` if no date can be placed.
    """
    given = GivenCube(dates) if isinstance(dates, Arrays) else None
    arrays = given.dates() if given else _arrays_among(dates)
    is_job = isinstance(dates, str | os.PathLike) and os.fspath(dates).lower().endswith(".toml")
    if not is_job:
        if "scenes" in settings:
            raise InputError("setting scenes: the dates are the first argument")
        if not (arrays if given else dates):
            raise InputError("there are no dates to stack")
        settings["scenes"] = "the arrays" if arrays else dates
    given_reference = given_scene(reference, "reference") if isinstance(reference, Arrays) else None
    if reference is not None:
        settings["reference"] = given_reference.entry.location if given_reference else reference
    is_written = is_job or settings.get("output") is not None
    if not is_written and (idle := sorted(settings.keys() & {"format", "readjust", "allow_removal"})):
        raise InputError(f"setting {idle[0]}: it is about files, so give output too")
    scratch = None if is_written else tempfile.TemporaryDirectory(prefix="tilereg-")
    if scratch:
        settings["output"] = scratch.name
    chosen = StackSettings.read(dates if is_job else None, settings)  # type: ignore[arg-type]
    open_inputs = partial(StackInputs, scenes=given_scenes(arrays, chosen), reference=given_reference)

    @cache
    def placed() -> PlacedStack:
        """Where the stack is written, this finds every match stored and every date in its place."""
        inputs, runner = open_inputs(chosen), Runner()
        store = Store(Path(scratch.name)) if scratch else StackFolder(chosen.output_folder).store
        skipped = inputs.skipped + inspection.unreadable(inputs.scenes, store, runner)
        return place_dates(inputs, skipped, store, runner)

    if is_written:
        return Stack(update(chosen, lambda: nullcontext(Runner()), None, open_inputs)[0], placed, given)
    report = stack_report(placed(), {}, {})
    if report.status == "refused":
        raise refusal(report)
    for warning in report.warnings:
        log.warning("%s", warning)
    return Stack(report.model_copy(update={"settings": report.settings | {"output": None}}), placed, given)


def _arrays_among(dates: object) -> list[Arrays]:
    """The arrays of a list, or none if it names files."""
    if isinstance(dates, str | os.PathLike):
        return []
    if not isinstance(dates, Sequence):
        raise InputError(
            f"the dates must be a cube, a list of scenes or a job file, not {type(dates).__name__}"
        )
    arrays = [one for one in dates if isinstance(one, Arrays)]
    if arrays and len(arrays) < len(dates):
        raise InputError(
            "the dates must be all arrays or all files; open the files with rioxarray.open_rasterio"
        )
    return arrays
