"""A job file's settings: its inputs, its output, and every setting of a registration."""

import calendar
import os
import re
import string
from collections.abc import Mapping
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

import pyproj
from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    PrivateAttr,
    StringConstraints,
    field_serializer,
    field_validator,
    model_validator,
)

from tilereg.io.config_file import read_config
from tilereg.io.times import in_utc
from tilereg.settings import (
    ANY_CASE,
    AS_MANY,
    DOWNLOAD_SETTINGS,
    FILE_SETTINGS,
    RADAR_SETTINGS,
    File,
    Settings,
    validated,
)

PRODUCT_CLOUDS = "product"
"""As `cloud_mask`, it stands for a Sentinel-2 or Landsat product's own map of clouds."""

_EPSG_NUMBER = BeforeValidator(lambda value: f"EPSG:{value}" if isinstance(value, int) else value)
_ONE_OR_MANY = BeforeValidator(lambda value: [value] if isinstance(value, int) else value or ())
_Names = Annotated[
    tuple[Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)], ...], AS_MANY
]
_CLOUD_MASK_FIELDS = {"stem", "folder", "id"}


class MosaicSettings(Settings):
    """docs/mosaics.md describes each."""

    product: ClassVar[str] = "mosaic"
    needed: ClassVar[tuple[str, ...]] = "reference", "scenes", "output"

    reference: Annotated[tuple[File, ...], AS_MANY] = ()
    scenes: Annotated[tuple[File, ...], AS_MANY] = ()
    output: File | None = None
    asset: _Names = ()
    reference_asset: _Names = ()
    collections: _Names = ()
    bands: _Names = ()
    dates: tuple[datetime | None, datetime | None] | None = None
    """The first and the last instant, in UTC."""
    cloud_mask: File | None = None
    cloud_classes: Annotated[tuple[int, ...], _ONE_OR_MANY] = ()
    crs: Annotated[str | None, _EPSG_NUMBER] = None
    resolution: FiniteFloat | None = Field(default=None, gt=0)
    bounds: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None
    composite: Annotated[Literal["newest", "first", "feather", "median"], ANY_CASE] = "newest"
    feather_width: int = Field(default=64, ge=1, le=512)
    balance: bool = False
    allow_removal: bool = False
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @field_validator("crs")
    @classmethod
    def _known_crs(cls, value: str | None) -> str | None:
        try:
            crs = None if value is None else pyproj.CRS(value.strip())
        except pyproj.exceptions.CRSError:
            raise ValueError("give a CRS such as EPSG:32631") from None
        if crs and not (crs.is_projected or crs.is_geographic):
            raise ValueError("give a projected or geographic CRS")
        return crs.to_string() if crs else None

    @field_validator("bounds", mode="before")
    @classmethod
    def _four_bounds(cls, value: object) -> object:
        if isinstance(value, list | tuple) and len(value) != 4:
            raise ValueError("give west, south, east and north")
        return value

    @field_validator("dates", mode="before")
    @classmethod
    def _first_and_last_instant(cls, value: object) -> object:
        if value is None:
            return None
        ends = value.split("/") if isinstance(value, str) else value
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError('give the first and the last day, as in ["2024-03-01", "2024-03-31"]')
        first, last = _instant(ends[0], is_last=False), _instant(ends[1], is_last=True)
        if first and last and last < first:
            raise ValueError("give the earlier date first")
        return first, last

    @field_validator("cloud_mask")
    @classmethod
    def _known_fields(cls, value: str | None) -> str | None:
        fields = {part[1:] for part in string.Formatter().parse(value or "") if part[1] is not None}
        if not fields <= {(name, "", None) for name in _CLOUD_MASK_FIELDS}:
            raise ValueError("only {stem}, {folder} and {id} may stand in braces")
        if value and not fields and re.search(r"[/\\*]|\.(tiff?|jp2|geojson)$", value, re.IGNORECASE):
            raise ValueError("give a path with {stem}, {folder} or {id} in it, or an asset's name")
        return value

    @field_serializer("asset", when_used="json")
    def _one_asset_as_text(self, assets: tuple[str, ...]) -> str | list[str] | None:
        return list(assets) if len(assets) > 1 else next(iter(assets), None)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if missing := [name for name in self.needed if not getattr(self, name)]:
            raise ValueError(f"a {self.product} needs the setting {' and the setting '.join(missing)}")
        if self.bounds and not (self.bounds[0] < self.bounds[2] and self.bounds[1] < self.bounds[3]):
            raise ValueError("setting bounds: give west, south, east and north, in that order")
        if self.cloud_classes and self.cloud_mask in (None, PRODUCT_CLOUDS):
            raise ValueError("setting cloud_classes: they are values of a mask, so name one with cloud_mask")
        if self.control_points:
            raise ValueError(
                f"setting control_points: they belong to one pair of images, so a {self.product} cannot use them"
            )
        return self

    @classmethod
    def read(cls, file: str | os.PathLike[str] | None, overrides: Mapping[str, object]) -> Self:
        """The settings of a job file, if there is one, and over them the `overrides`."""
        if file is None:
            return validated(cls, overrides)
        path = Path(os.path.abspath(Path(file).expanduser()))  # noqa: PTH100
        settings = validated(cls, {**read_config(path), **overrides}, os.fspath(file))
        settings._folder = path.parent
        return settings

    @property
    def folder(self) -> Path:
        """What the inputs and the output are relative to."""
        return self._folder

    @property
    def output_folder(self) -> Path:
        return Path(os.path.normpath(self.folder / Path(self.output or "").expanduser()))

    @property
    def for_pairs(self) -> Settings:
        """For matching. What lies in other files is already part of each scene, and resampling is the output's."""
        given = self.model_fields_set & Settings.model_fields.keys()
        return Settings(
            **self.model_dump(
                include=given
                - {
                    "resampling",
                    "format",
                    "height",
                    "aoi_bounds",
                    *FILE_SETTINGS,
                    *DOWNLOAD_SETTINGS,
                    *RADAR_SETTINGS,
                }
            )
        )


def _instant(value: object, is_last: bool) -> datetime | None:
    """One end of a period. A day, a month or a year counts whole. None for an open end, written ".."."""
    if isinstance(value, datetime):
        return in_utc(value)
    text = "" if value is None else str(value).strip()
    if text in ("", ".."):
        return None
    parts = re.fullmatch(r"(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?", text)
    parts = parts or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    try:
        if parts is None:
            return in_utc(datetime.fromisoformat(text))
        year, month, day = int(parts[1]), int(parts[2] or (12 if is_last else 1)), int(parts[3] or 1)
        if is_last and not parts[3]:
            day = calendar.monthrange(year, month)[1]
        return in_utc(datetime.combine(date(year, month, day), time.max if is_last else time.min))
    except (ValueError, OverflowError):
        raise ValueError('write each date as year-month-day, such as "2024-03-01"') from None
