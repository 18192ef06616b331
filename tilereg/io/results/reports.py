"""The content of a pair's `report.json`. Lengths are in pixels of the output's grid."""

import json
from typing import Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    JsonValue,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
)

from tilereg.arrays import Array
from tilereg.urls import redacted

FORMAT, FORMAT_VERSION = "tilereg-report", 1

ResultStatus = Literal["registered", "measured"]


class Section(BaseModel):
    """A part of a report. No URL in it keeps its credentials."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _without_credentials(cls, value: object) -> object:
        return redacted(value)

    @model_serializer(mode="wrap")
    def _without_absent_fields(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        return {name: value for name, value in dump(self).items() if self._is_written(name, value)}

    def _is_written(self, name: str, value: object) -> bool:
        """An optional field is left out while it is None. A required one is written, even as null."""
        return value is not None or type(self).model_fields[name].is_required()

    def as_dict(self) -> dict[str, JsonValue]:
        return self.model_dump()

    def as_json(self) -> str:
        return json.dumps(self.as_dict(), indent=1, allow_nan=False) + "\n"


class Distances(Section):
    median: float
    p90: float
    rmse: float
    points: int | None = None

    @classmethod
    def of(cls, lengths_px: Array, counted: bool = False) -> Self:
        """Summarise the finite lengths. With `counted`, say how many they are."""
        lengths_px = lengths_px[np.isfinite(lengths_px)]
        median, p90 = np.percentile(lengths_px, [50, 90]).round(4).tolist()
        rmse = round(float(np.sqrt(np.mean(lengths_px**2))), 4)
        return cls(median=median, p90=p90, rmse=rmse, points=len(lengths_px) if counted else None)


class RpcError(Section):
    """How far `refined_RPC.TXT` is from the model, and where that holds."""

    rms_px: float
    worst_px: float
    heights_m: list[float] | None = None
    """The lowest and the highest, over the ellipsoid."""
    bounds: list[float] | None = None
    """Left, bottom, right and top in the reference grid's CRS. Absent where it holds over the whole image."""


class Relief(Section):
    """How height displaces a map-projected scene that was never terrain-corrected."""

    lean: float
    """Metres for each metre of height."""
    azimuth_deg: float
    """Of that displacement, clockwise from north."""
    largest_px: float
    """At a tie point, from where it would lie at their median height."""


class StartSummary(Section):
    by: str
    significance: float | None = None


class TiePointCounts(Section):
    candidates: int
    kept: int
    rejected: dict[str, int]
    """By the status in `tiepoints.csv`."""


class Errors(Section):
    estimated: Distances | None = None
    """Of the model itself, over the output's area; None in the first release. The others are at tie points."""
    before: Distances
    held_out: Distances
    residual: Distances

    @property
    def after(self) -> Distances:
        """The best figure for the error that is left."""
        return self.estimated or self.held_out


class Misalignment(Section):
    """What a measurement found, over the ground that tie points support. Metres need a CRS on the Earth."""

    distance_px: Distances
    """The length of the shifts. Its `p90` is the CE90."""
    bias_px: list[float]
    """The mean shift, along the columns and the rows."""
    less_bias_px: Distances
    ce90_m: float | None = None
    rmse_m: float | None = None
    bias_m: list[float] | None = None
    """Along the CRS's x and y: east and north."""
    limit_px: float | None = None
    over_limit: bool | None = None


class LevelSummary(Section):
    pixel_size: int
    search_radius_px: int
    candidates: int
    kept: int
    model: str | None


class SceneSummary(Section):
    name: str
    location: str | None
    width: int
    height: int
    bands: int
    dtype: str


class _Heading(Section):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION


class RunSummary(Section):
    """What every report says of its run."""

    notes: list[str]
    levels: list[LevelSummary]
    reference: SceneSummary
    moving: SceneSummary
    settings: dict[str, JsonValue]
    job: str
    versions: dict[str, str]
    seconds: dict[str, float]


class _Result(_Heading):
    status: ResultStatus
    warnings: list[str]
    misalignment: Misalignment | None = None
    start: StartSummary
    pixel_size_m: float | None
    model: str
    tiepoints: TiePointCounts
    coverage: float
    median_shift_px: list[float]
    error_px: Errors
    held_out_px_by_model: dict[str, float]
    rpc: RpcError | None = None
    relief: Relief | None = None


class _Refusal(_Heading):
    status: Literal["refused"]
    reason: str
    tiepoints: TiePointCounts


# pydantic puts the last base's fields first, so the verdict opens the file.
class ResultReport(RunSummary, _Result):
    """The report of a registration, or of a measurement."""


class RefusalReport(RunSummary, _Refusal):
    """The report of a run that found no trustworthy registration."""
