"""The content of a pair's `report.json`. Lengths are in pixels of the output's grid."""

import json
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, JsonValue, field_validator

from tilereg.arrays import Array
from tilereg.urls import redacted

FORMAT, FORMAT_VERSION = "tilereg-report", 1


class Section(BaseModel):
    """A part of a report. A field that was not given is left out of the JSON, and no URL keeps its credentials."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _without_credentials(cls, value: object) -> object:
        return redacted(value)

    def as_dict(self) -> dict[str, JsonValue]:
        return self.model_dump(exclude_unset=True)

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
        count = {"points": len(lengths_px)} if counted else {}
        return cls(median=median, p90=p90, rmse=rmse, **count)


class RpcError(Section):
    """How far `refined_RPC.TXT` is from the model."""

    rms_px: float
    worst_px: float


class StartSummary(Section):
    by: str
    significance: float | None = None


class TiePointCounts(Section):
    candidates: int
    kept: int
    rejected: dict[str, int]
    """By the status in `tiepoints.csv`."""


class Errors(Section):
    before: Distances
    held_out: Distances
    residual: Distances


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


class Heading(Section):
    format: str
    format_version: int


class _Run(Section):
    """What every report says of its run."""

    notes: list[str]
    levels: list[LevelSummary]
    reference: SceneSummary
    moving: SceneSummary
    settings: dict[str, JsonValue]
    job: str
    versions: dict[str, str]
    seconds: dict[str, float]


class _Result(Heading):
    status: Literal["registered"]
    warnings: list[str]
    start: StartSummary
    pixel_size_m: float | None
    model: str
    tiepoints: TiePointCounts
    coverage: float
    median_shift_px: list[float]
    error_px: Errors
    held_out_px_by_model: dict[str, float]
    rpc: RpcError | None = None


class _Refusal(Heading):
    status: Literal["refused"]
    reason: str
    tiepoints: TiePointCounts


# pydantic puts the last base's fields first, so the verdict opens the file.
class ResultReport(_Run, _Result):
    """The report of a registration."""


class RefusalReport(_Run, _Refusal):
    """The report of a run that found no trustworthy registration."""
