"""A job file's settings: its inputs, its output, and every setting of a registration."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

import pyproj
from pydantic import BeforeValidator, Field, FiniteFloat, PrivateAttr, field_validator, model_validator

from tilereg.io.config_file import read_config
from tilereg.settings import ANY_CASE, AS_MANY, FILE_SETTINGS, File, Settings, validated

_EPSG_NUMBER = BeforeValidator(lambda value: f"EPSG:{value}" if isinstance(value, int) else value)


class MosaicSettings(Settings):
    """docs/mosaics.md describes each."""

    reference: Annotated[tuple[File, ...], AS_MANY] = ()
    scenes: Annotated[tuple[File, ...], AS_MANY] = ()
    output: File | None = None
    asset: str | None = None
    crs: Annotated[str | None, _EPSG_NUMBER] = None
    resolution: FiniteFloat | None = Field(default=None, gt=0)
    bounds: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None
    composite: Annotated[Literal["newest", "first", "feather"], ANY_CASE] = "newest"
    feather_width: int = Field(default=64, ge=1, le=512)
    balance: bool = False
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

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if missing := [name for name in ("reference", "scenes", "output") if not getattr(self, name)]:
            raise ValueError(f"a mosaic needs the setting {' and the setting '.join(missing)}")
        if self.bounds and not (self.bounds[0] < self.bounds[2] and self.bounds[1] < self.bounds[3]):
            raise ValueError("setting bounds: give west, south, east and north, in that order")
        if self.control_points:
            raise ValueError(
                "setting control_points: they belong to one pair of images, so a mosaic cannot use them"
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
            **self.model_dump(include=given - {"resampling", "height", "aoi_bounds", *FILE_SETTINGS})
        )
