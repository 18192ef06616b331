"""A finished registration, as users hold it in Python."""

import os
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
from numpy.typing import ArrayLike

from tilereg.arrays import Points
from tilereg.errors import InputError
from tilereg.report import summary_html
from tilereg.report.figures import plots
from tilereg.settings import export_kind
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.warp import Warp
from tilereg.workflows.export.kinds import export
from tilereg.workflows.register.folder import Products, Raster, ResultFolder

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class PairResult(Generic[Raster]):
    """What a registration and a measurement both offer."""

    def __init__(self, products: Products[Raster]) -> None:
        self._products: Products[Raster] = products

    @property
    def tiepoints(self) -> "pd.DataFrame":
        """Every candidate point, with the columns of `tiepoints.csv`."""
        return self._products.tiepoints.copy()

    @property
    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        return self._products.report.as_dict()

    def transform(self, points: ArrayLike, *, inverse: bool = False) -> Points:
        """Map (column, row) positions, of shape (..., 2), from the reference to the moving image, or back."""
        positions, model = np.array(points, float), self._products.model
        if positions.shape[-1:] != (2,):
            raise InputError(f"points must have the shape (..., 2), not {positions.shape}")
        mapping = model.to_reference if inverse else model.to_moving
        return mapping(positions.reshape(-1, 2)).reshape(positions.shape)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the files that the command writes. A different result needs `overwrite`."""
        with ResultFolder(folder, self._products.report.status) as output:
            output.check_replaceable(self._products.job, overwrite, "overwrite=True")
            output.check_writable(self._products.job)
            output.publish(self._products, Runner())

    def export(
        self, path: str | os.PathLike[str], kind: str | None = None, *, overwrite: bool = False
    ) -> None:
        """Write "geojson", "points", "gcps", "shifts" or "georeferenced". The first two are told by the suffix."""
        found, job = self._products, self._products.job
        inputs = [job.reference.file.location] if job.reference.file else []
        export(found.model, found.tiepoints, job.moving, kind or export_kind(path), path, overwrite, inputs)

    def plot(self, kind: str = "shifts") -> "Figure":
        """Draw "shifts", "points", "residuals", "checkerboard" or "uncertainty" as a matplotlib figure."""
        found = self._products
        return plots.plot(kind, found.report, found.tiepoints, found.views)

    def _repr_html_(self) -> str:
        return summary_html(self._products.report)


class Registration(PairResult[Warp]):
    """What `tilereg.register` returns. It is not meant to be constructed directly."""

    def warp(self) -> "xr.DataArray":
        """The moving image on the reference's lattice, as a lazy (band, y, x) array."""
        return self._products.raster.lazy()

    def __repr__(self) -> str:
        report = self._products.report
        return (
            f"<Registration: {report.model} model, {report.tiepoints.kept} of {report.tiepoints.candidates} tie "
            f"points, median estimated error {report.error_px.after.median:.2f} px>"
        )
