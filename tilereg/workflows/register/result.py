"""A finished registration."""

import copy
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tilereg.arrays import Points
from tilereg.errors import InputError
from tilereg.geometry.sensors.rpc import Rpc
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.cog import write_cog
from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE, OutputFolder
from tilereg.io.results.model_file import model_text
from tilereg.models.mapping import Model
from tilereg.report import Views, registration_page, summary_html
from tilereg.report.figures import plots
from tilereg.settings import export_kind
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.warp import Warp
from tilereg.workflows.export.kinds import export
from tilereg.workflows.pair.job import Job
from tilereg.workflows.register.findings import FORMAT, report_text, timings
from tilereg.workflows.rpc import REFINED_RPC

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RASTER, MODEL, TIEPOINTS = "registered.tif", "model.json", "tiepoints.csv"
PRODUCTS = RASTER, MODEL, TIEPOINTS, REFINED_RPC


class Registration:
    """What `tilereg.register` returns. It is not meant to be constructed directly."""

    def __init__(
        self,
        job: Job,
        model: Model,
        warp: Warp,
        tiepoints: pd.DataFrame,
        report: dict[str, Any],
        views: Views,
        rpc: Rpc | None,
    ) -> None:
        self._model, self._warp, self._tiepoints, self._report = model, warp, tiepoints, report
        self._job, self._views, self._rpc = job, views, rpc

    @property
    def tiepoints(self) -> pd.DataFrame:
        """Every candidate point, with the columns of `tiepoints.csv`."""
        return self._tiepoints.copy()

    @property
    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        return copy.deepcopy(self._report)

    def transform(self, points: ArrayLike, *, inverse: bool = False) -> Points:
        """Map (column, row) positions, of shape (..., 2), from the reference to the moving image, or back."""
        positions = np.array(points, float)
        if positions.shape[-1:] != (2,):
            raise InputError(f"points must have the shape (..., 2), not {positions.shape}")
        mapping = self._model.to_reference if inverse else self._model.to_moving
        return mapping(positions.reshape(-1, 2)).reshape(positions.shape)

    def warp(self) -> xr.DataArray:
        """The moving image on the reference's lattice, as a lazy (band, y, x) array."""
        return self._warp.lazy()

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the files that the command writes. A different result needs `overwrite`."""
        with OutputFolder(folder, PRODUCTS) as output:
            check_replaceable(output, self._report["job"], overwrite, "overwrite=True")
            spare_inputs(output, self._job)
            publish(self, output, Runner())

    def export(
        self, path: str | os.PathLike[str], kind: str | None = None, *, overwrite: bool = False
    ) -> None:
        """Write "geojson", "points", "gcps", "shifts" or "georeferenced". The first two are told by the suffix."""
        reference = self._job.reference.file
        inputs = [reference.location] if reference else []
        export(
            self._model, self._tiepoints, self._job.moving, kind or export_kind(path), path, overwrite, inputs
        )

    def plot(self, kind: str = "shifts") -> "Figure":
        """Draw "shifts", "points", "residuals" or "checkerboard" as a matplotlib figure."""
        return plots.plot(kind, self._report, self._tiepoints, self._views)

    def _repr_html_(self) -> str:
        return summary_html(self._report)

    def __repr__(self) -> str:
        points, error = self._report["tiepoints"], self._report["error_px"]["held_out"]
        return (
            f"<Registration: {self._report['model']} model, {points['kept']} of {points['candidates']} tie points, "
            f"median held-out error {error['median']:.2f} px>"
        )


def holds_result(output: OutputFolder, key: str) -> bool:
    report = output.report()
    names = [name for name in (*PRODUCTS, REPORT_PAGE) if name != REFINED_RPC or "rpc" in report]
    return report.get("job") == key and all((output.path / name).exists() for name in names)


def check_replaceable(output: OutputFolder, key: str, overwrite: bool, option: str) -> None:
    if overwrite:
        return
    stored = output.report()
    if output.has_result and stored.get("job") != key:
        raise InputError(f"{output.path} holds the result of another job; give {option} to replace it")
    for path in (output.path / REPORT, output.path / REPORT_PAGE):
        if path.exists() and stored.get("format") != FORMAT:
            raise InputError(f"{path} is not the report of a registration; give {option} to replace it")


def spare_inputs(output: OutputFolder, job: Job) -> None:
    for scene in (job.reference, job.moving):
        if any(scene.is_file(output.path / name) for name in PRODUCTS):
            raise InputError(f"the result would replace its own input, {scene.name}; choose another folder")


def publish(result: Registration, output: OutputFolder, runner: Runner) -> dict[str, Any]:
    """Write every file, and return the report as written."""
    warp, report, stage = result._warp, result.report, "Writing"
    with output.publishing() as draft:
        with runner.stage(stage):
            write_cog(draft / RASTER, warp.grid, warp.content, warp.tiles(runner, stage), warp.categorical)
            (draft / MODEL).write_text(model_text(result._model), "utf-8")
            if result._rpc:
                (draft / REFINED_RPC).write_text(rpc_text(result._rpc), "ascii")
            result._tiepoints.to_csv(draft / TIEPOINTS, index=False, lineterminator="\n")
        report["seconds"] |= timings(runner.seconds)
        (draft / REPORT_PAGE).write_text(registration_page(report, result._tiepoints, result._views), "utf-8")
        (draft / REPORT).write_text(report_text(report), "utf-8")
    return report


def publish_refusal(report: dict[str, Any], views: Views | None, output: OutputFolder) -> None:
    """An earlier result keeps its own report."""
    text, page = (REFUSAL, REFUSAL_PAGE) if output.has_result else (REPORT, REPORT_PAGE)
    with output.publishing(replaces_result=False) as draft:
        (draft / text).write_text(report_text(report), "utf-8")
        (draft / page).write_text(registration_page(report, None, views), "utf-8")
