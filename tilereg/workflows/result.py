"""A finished registration."""

import copy
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tilereg.arrays import Points
from tilereg.errors import InputError
from tilereg.geometry.rpc import Rpc
from tilereg.io.cog import write_cog
from tilereg.io.model_file import model_text
from tilereg.io.output import REPORT, OutputFolder
from tilereg.io.rpc_files import rpc_text
from tilereg.models.model import Model
from tilereg.tiling.runner import Runner
from tilereg.tiling.warp import Warp
from tilereg.workflows.report import report_text, timings
from tilereg.workflows.rpc import REFINED_RPC

RASTER, MODEL, TIEPOINTS = "registered.tif", "model.json", "tiepoints.csv"
PRODUCTS = RASTER, MODEL, TIEPOINTS, REFINED_RPC


class Registration:
    """What `tilereg.register` returns. It is not meant to be constructed directly."""

    def __init__(
        self, model: Model, warp: Warp, tiepoints: pd.DataFrame, report: dict[str, Any], rpc: Rpc | None
    ) -> None:
        self._model, self._warp, self._tiepoints, self._report = model, warp, tiepoints, report
        self._rpc = rpc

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
        """Write the raster, the model, the tie points and the report. A different result needs `overwrite`."""
        with OutputFolder(folder, PRODUCTS) as output:
            check_replaceable(output, self._report["job"], overwrite, "overwrite=True")
            publish(self, output, Runner())

    def __repr__(self) -> str:
        points, error = self._report["tiepoints"], self._report["error_px"]["held_out"]
        return (
            f"<Registration: {self._report['model']} model, {points['kept']} of {points['candidates']} tie points, "
            f"median held-out error {error['median']:.2f} px>"
        )


def products_of(report: dict[str, Any]) -> list[str]:
    """The files that belong to a result with this report."""
    return [name for name in PRODUCTS if name != REFINED_RPC or "rpc" in report]


def check_replaceable(output: OutputFolder, job: str, overwrite: bool, option: str) -> None:
    if output.has_result and not overwrite and output.report().get("job") != job:
        raise InputError(f"{output.path} holds the result of another job; give {option} to replace it")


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
        (draft / REPORT).write_text(report_text(report), "utf-8")
    return report
