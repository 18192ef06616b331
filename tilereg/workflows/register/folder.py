"""The folder that a registration or a measurement is written to."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from pydantic import ValidationError

from tilereg.errors import InputError
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.exports.shift_field import write_uncertainty
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE, OutputFolder
from tilereg.io.results.model_file import model_text
from tilereg.io.results.reports import FORMAT, RefusalReport, ResultReport, ResultStatus
from tilereg.models.mapping import Model
from tilereg.report import Views, registration_page
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.execution.workers import check_zarr_output
from tilereg.tiling.output.terrain_layers import LAYER_FILES, TerrainLayers
from tilereg.tiling.output.warp import Warp
from tilereg.workflows.export.shift_field import ShiftField
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.refinement import Uncertainty
from tilereg.workflows.rpc import REFINED_RPC

if TYPE_CHECKING:
    import pandas as pd

RASTER, MODEL, TIEPOINTS = "registered.tif", "model.json", "tiepoints.csv"
ZARR_STORE, UNCERTAINTY, SHIFTS = "registered.zarr", "uncertainty.tif", "shifts.tif"
PRODUCT_FILES = RASTER, ZARR_STORE, MODEL, TIEPOINTS, UNCERTAINTY, REFINED_RPC, *LAYER_FILES

Raster = TypeVar("Raster", Warp, ShiftField)


def product_names(status: object) -> tuple[str, ...]:
    """What a result may consist of. Beside a registration, a `shifts.tif` is the user's own export."""
    return (*PRODUCT_FILES, SHIFTS) if status == "measured" else PRODUCT_FILES


@dataclass(frozen=True)
class Products(Generic[Raster]):
    """All that a registration or a measurement found, before any of it is written."""

    job: Job
    model: Model
    raster: Raster
    tiepoints: "pd.DataFrame"
    uncertainty: Uncertainty
    report: ResultReport
    views: Views
    rpc: RpcFit | None


class ResultFolder(OutputFolder):
    """`status` is that of the result to be written, and `limit_px` a measurement's limit."""

    def __init__(
        self, path: str | os.PathLike[str], status: ResultStatus = "registered", limit_px: float | None = None
    ) -> None:
        super().__init__(path, product_names(status))
        self._status, self._limit_px = status, limit_px

    def product_files(self) -> list[str]:
        """Of this kind of result, and of the kind that is there."""
        names = {*product_names(self._status), *product_names(self.report().get("status"))}
        return sorted(name for name in names if (self.path / name).exists())

    def check_replaceable(self, job: Job | None, overwrite: bool, option: str) -> None:
        """Refuse to replace an input, or without `overwrite` anything but this job's files. `option` names that."""
        stored = self.report()
        same = job and stored.get("job") == job.key and stored.get("status") == self._status
        if not overwrite and self.has_result and not same:
            raise InputError(f"{self.path} holds the result of another job; give {option} to replace it")
        for path in (self.path / REPORT, self.path / REPORT_PAGE):
            if not overwrite and path.exists() and stored.get("format") != FORMAT:
                raise InputError(f"{path} is not the report of a registration; give {option} to replace it")
        for scene in (job.reference, job.moving) if job else ():
            if any(scene.is_file(self.path / name) for name in self.product_files()):
                raise InputError(
                    f"the result would replace its own input, {scene.name}; choose another folder"
                )

    def check_writable(self, job: Job) -> None:
        if job.settings.format == "zarr":
            check_zarr_output(self.work)

    def finished_report(self, job: Job) -> ResultReport | None:
        """The report, if the folder holds all of this job's result."""
        with suppress(ValidationError):
            report = ResultReport.model_validate(self.report())
            raster = ZARR_STORE if job.settings.format == "zarr" else RASTER
            names = [
                SHIFTS if self._status == "measured" else raster,
                MODEL,
                TIEPOINTS,
                UNCERTAINTY,
                REPORT_PAGE,
            ]
            names += [REFINED_RPC] if report.rpc else []
            names += LAYER_FILES if job.settings.terrain_layers else ()
            limit_px = report.misalignment and report.misalignment.limit_px
            same = (report.job, report.status, limit_px) == (job.key, self._status, self._limit_px)
            if same and all((self.path / name).exists() for name in names):
                return report
        return None

    def publish(self, products: Products[Raster], runner: Runner) -> ResultReport:
        """Write every file, and return the report as written."""
        stage = "Writing"
        with self.publishing() as draft:
            with runner.stage(stage):
                page = runner.start(registration_page, products.report, products.tiepoints, products.views)
                table = runner.start(_as_csv, products.tiepoints)
                _write_rasters(products, draft, runner, stage)
                (draft / MODEL).write_text(model_text(products.model), "utf-8")
                write_uncertainty(
                    draft / UNCERTAINTY, products.uncertainty.grid, products.uncertainty.error_px
                )
                if products.rpc:
                    (draft / REFINED_RPC).write_text(rpc_text(products.rpc.rpc), "ascii")
                (draft / TIEPOINTS).write_bytes(table())
                (draft / REPORT_PAGE).write_text(page(), "utf-8")
            report = products.report.model_copy(update={"seconds": products.report.seconds | runner.seconds})
            (draft / REPORT).write_text(report.as_json(), "utf-8")
        return report

    def publish_refusal(self, report: RefusalReport, views: Views | None) -> None:
        """An earlier result keeps its own report."""
        text, page = (REFUSAL, REFUSAL_PAGE) if self.has_result else (REPORT, REPORT_PAGE)
        with self.publishing(replaces_result=False) as draft:
            (draft / text).write_text(report.as_json(), "utf-8")
            (draft / page).write_text(registration_page(report, None, views), "utf-8")


def _as_csv(table: "pd.DataFrame") -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def _write_rasters(products: Products[Raster], draft: Path, runner: Runner, stage: str) -> None:
    raster, settings = products.raster, products.job.settings
    if isinstance(raster, ShiftField):
        raster.write_cog(draft / SHIFTS, runner, stage)
        return
    if settings.format == "zarr":
        raster.write_zarr(draft / ZARR_STORE, runner, stage)
    else:
        raster.write_cog(draft / RASTER, runner, stage)
    if settings.terrain_layers:
        layers = TerrainLayers(raster.sampler.mapping, raster.window)
        layers.write([draft / name for name in LAYER_FILES], runner)
