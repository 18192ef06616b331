"""Every setting of a registration, with its one default. The command's flags are made from these fields."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from tilereg.errors import InputError

_ANY_CASE = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)

ModelName = Literal["auto", "shift", "affine", "projective", "polynomial", "smooth", "piecewise"]
Resampling = Literal["nearest", "bilinear", "cubic"]


class Settings(BaseModel):
    """Lengths are in pixels of the reference, or of the moving image where those are the larger."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    reference_band: int | None = Field(
        default=None, ge=1, description="Band of the reference to match, from 1. Default: the mean of all."
    )
    moving_band: int | None = Field(
        default=None, ge=1, description="Band of the moving image to match, from 1. Default: the mean of all."
    )
    reference_nodata: float | None = Field(
        default=None, description="The reference's nodata value, in place of its tag or of a border of zeros."
    )
    moving_nodata: float | None = Field(
        default=None,
        description="The moving image's nodata value, in place of its tag or of a border of zeros.",
    )
    max_shift: float = Field(
        default=256, ge=1, le=100_000, description="Largest georeferencing error to search for, in pixels."
    )
    point_spacing: int = Field(
        default=64, ge=16, le=2048, description="Distance between tie points, in pixels."
    )
    template_size: int = Field(default=96, ge=32, le=512, description="Smallest template, in pixels.")
    max_template_size: int = Field(
        default=288,
        ge=32,
        le=512,
        description="Size to which a template may grow where its peak is unclear, in pixels.",
    )
    model: Annotated[ModelName, _ANY_CASE] = Field(
        default="auto", description="The correction to fit; auto chooses by the error on held-out points."
    )
    resampling: Annotated[Resampling, _ANY_CASE] = Field(
        default="cubic",
        description="How the output is resampled; nearest keeps the values of class maps and masks.",
    )
    tile_size: int = Field(
        default=1024, ge=128, le=8192, description="Side of the tile that one task works on, in pixels."
    )

    @model_validator(mode="after")
    def _template_can_grow(self) -> Self:
        if "max_template_size" in self.model_fields_set and self.max_template_size < self.template_size:
            raise ValueError("max_template_size must be at least template_size")
        return self


Schema = TypeVar("Schema", bound=BaseModel)


def validated(schema: type[Schema], values: Mapping[str, Any], origin: str = "") -> Schema:
    """Check `values`, or raise an InputError that names each bad setting. `origin` names their file."""
    try:
        return schema(**values)
    except ValidationError as error:
        problems = "; ".join(_in_words(problem, schema.model_fields) for problem in error.errors())
        raise InputError(f"{origin}: {problems}" if origin else problems) from None


def _in_words(problem: Mapping[str, Any], known: Iterable[str]) -> str:
    name, message = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0)
        return f"there is no setting {name!r}; the nearest is {nearest[0]!r}"
    if not name:
        return message
    return f"setting {name}: {message[0].lower()}{message[1:]}, not {problem['input']!r}"
