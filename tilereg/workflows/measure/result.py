"""A finished measurement, as users hold it in Python."""

from typing import TYPE_CHECKING

from tilereg.workflows.export.shift_field import ShiftField
from tilereg.workflows.register.result import PairResult

if TYPE_CHECKING:
    import xarray as xr


class Measurement(PairResult[ShiftField]):
    """What `tilereg.measure` returns. It is not meant to be constructed directly."""

    @property
    def over_limit(self) -> bool:
        """Whether a limit was given, and the CE90 is over it."""
        found = self._products.report.misalignment
        return bool(found and found.over_limit)

    def shifts(self) -> "xr.DataArray":
        """The bands of `shifts.tif`, as a lazy (band, y, x) array."""
        return self._products.raster.lazy()

    def __repr__(self) -> str:
        report = self._products.report
        assert report.misalignment
        return (
            f"<Measurement: CE90 {report.misalignment.distance_px.p90:.2f} px"
            f"{', over the limit' * self.over_limit}, median estimated error {report.error_px.after.median:.2f} px>"
        )
