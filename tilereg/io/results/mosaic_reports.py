"""The content of a mosaic's or a stack's `report.json`, and of a dry run. Lengths are in pixels of the reference."""

import math
from typing import Literal, Self

from affine import Affine
from pydantic import Field, JsonValue

from tilereg.geometry.grid import Grid
from tilereg.io.results.reports import Distances, RpcError, Section
from tilereg.io.times import TimeSource

FORMAT, FORMAT_VERSION = "tilereg-mosaic-report", 1
STACK_FORMAT = "tilereg-stack-report"

PairStatus = Literal["used", "refused", "outvoted", "unused"]
"""Refused by the matcher, outvoted by other pairs, or unused because its scenes are left out."""


class GridSummary(Section):
    width: int
    height: int
    crs: str
    geotransform: list[float]

    def as_grid(self, crs: str | None = None) -> Grid:
        return Grid(self.width, self.height, Affine.from_gdal(*self.geotransform), crs)


class BandSummary(Section):
    name: str | None
    common_name: str | None = None
    unit: str | None = None
    scale: float = 1
    offset: float = 0


class BandLayout(Section):
    """The bands of a mosaic, which later runs keep, or those of a scene."""

    dtype: str
    bands: list[BandSummary]
    palette: str | None = None
    """A hash of it."""
    median: float | None = None
    """Of the physical values. It tells decibels from linear values where no unit is stated."""


class CubeBands(Section):
    """The bands that one kind of date has in a cube."""

    radar: bool
    layout: BandLayout


class Movement(Section):
    """A scene's correction, as the nearest shift of its centre, rotation and change of scale."""

    model: str
    shift_px: list[float]
    rotation_deg: float
    scale: float


class SceneErrors(Section):
    reference: Distances | None
    neighbours: Distances | None

    @property
    def typical(self) -> float:
        """The median gap to the other scenes, or else to the reference."""
        gaps = self.neighbours or self.reference
        return gaps.median if gaps else math.nan


class DateKeys(Section):
    """Hashes by which the next run of a stack knows what has changed about a date."""

    file: str
    pixels: str
    placing: str
    """Of the references and the settings that placed it."""
    written: str | None = None
    """Of all else that its output depends on."""


class SceneSummary(Section):
    """A scene that is not in the mosaic, or any scene of a dry run."""

    name: str
    source: str
    status: str
    reason: str | None = None


class UsedScene(Section):
    name: str
    source: str
    status: Literal["used"]
    number: int
    """Its value in `sources.tif`, or its place in a stack's order of time."""
    acquired: str
    acquired_from: TimeSource | None = None
    placed_by: Literal["reference", "neighbours"]
    correction: Movement
    support: float
    """The share of its area that has tie points."""
    error_px: SceneErrors
    rpc: RpcError | None = None
    converted: bool | None = None
    """True if its values were brought to the mosaic's scale or unit."""
    gain: list[float] | None = None
    offset: list[float] | None = None
    radar: bool | None = None
    """This and the next two are a stack's."""
    new: bool | None = None
    """Whether this run placed it."""
    keys: DateKeys | None = None


class PairSummary(Section):
    """A refused pair has a reason, and any other the figures. An unused one's `after_px` is null."""

    first: str
    second: str
    status: PairStatus
    reason: str | None = None
    tiepoints: int | None = None
    candidates: int | None = None
    held_out_px: float | None = None
    before_px: Distances | None = None
    after_px: Distances | None = None

    def _is_written(self, name: str, value: object) -> bool:
        return value is not None or (name.endswith("_px") and self.status != "refused")


class PairCounts(Section):
    all: int
    matched_in_this_run: int | None = None
    to_match: int | None = None


class TileCounts(Section):
    all: int
    resampled_in_this_run: int
    """The others are copied from the mosaic that was published."""


class BlockHeading(Section):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    status: Literal["mosaicked", "stacked", "refused", "planned"]
    written_by: str
    pixel_size_m: float | None
    reference: list[str]
    empty_sources: list[str] = Field(default_factory=list)
    """The job's patterns and catalogues that yielded nothing."""
    settings: dict[str, JsonValue]


class BlockReport(BlockHeading):
    """What the reports of mosaics and stacks share."""

    reason: str | None = None
    """Of a refusal."""
    warnings: list[str]
    notes: list[str]
    pairs: PairCounts
    scenes: list[UsedScene | SceneSummary]
    reference_matches: list[PairSummary]
    overlaps: list[PairSummary]
    seconds: dict[str, float]

    @classmethod
    def of(cls, common: "BlockReport", **own: object) -> Self:
        """One kind of report, from the shared fields and its `own`, which take precedence."""
        shared = {name: value for name, value in common if name not in ("format", "format_version")}
        return cls.model_validate(shared | own)


class MosaicReport(BlockReport):
    mosaic: GridSummary | None
    layout: BandLayout | None = None
    tiles: TileCounts | None = None

    @property
    def grid(self) -> GridSummary | None:
        return self.mosaic


class StackReport(BlockReport):
    format: str = STACK_FORMAT
    stack: GridSummary | None
    cube_bands: list[CubeBands] | None = None
    """Those of a Zarr cube, which later runs keep."""

    @property
    def grid(self) -> GridSummary | None:
        return self.stack

    @property
    def dates(self) -> list[UsedScene]:
        """Those that are used, in order of time."""
        return sorted((row for row in self.scenes if isinstance(row, UsedScene)), key=lambda row: row.number)


class BlockPlan(BlockHeading):
    up_to_date: bool
    mosaic: GridSummary | None
    pairs: PairCounts
    scenes: list[SceneSummary]
    removed: list[str]
    reason: str | None = None
    """Why a run would stop, and keep what is published."""
