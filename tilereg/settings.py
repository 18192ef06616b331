"""Every setting of a registration, with its one default. The command's flags are made from these fields."""

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PositiveInt,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from tilereg.errors import InputError

ANY_CASE = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AS_TEXT = BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)
AS_MANY = BeforeValidator(lambda value: [value] if isinstance(value, str | os.PathLike) else value or ())


def _band_choice(value: Any) -> Any:
    """Digits are a band's number, and any other text is its name."""
    if isinstance(value, str) and not re.fullmatch(r"\s*([+-]?\d+)?\s*", value):
        return value.strip()
    try:
        return TypeAdapter(PositiveInt).validate_python(value)
    except ValidationError:
        raise ValueError("give a band's name, or its number from 1") from None


BandChoice = Annotated[int | str, BeforeValidator(_band_choice)]
File = Annotated[str, Field(min_length=1), _AS_TEXT]
ModelName = Literal["auto", "shift", "affine", "projective", "polynomial", "smooth", "piecewise"]
Resampling = Literal["nearest", "bilinear", "cubic"]
Format = Literal["cog", "zarr"]
Outliers = Literal["neighbours", "worst-point", "rmse"]

FILE_SETTINGS = ("dem", "dem_cache", "geoid", "control_points", "reference_mask", "moving_mask", "aoi")
"""In a settings file, these are relative to its folder."""
DOWNLOAD_SETTINGS = ("dem_cache", "dem_url", "geoid_url")
COPERNICUS = "copernicus"
"""In place of a DEM's path, this asks for a download."""
DEM_URL = "https://copernicus-dem-30m.s3.amazonaws.com"
GEOID_URL = "https://cdn.proj.org/us_nga_egm08_25.tif"

RADAR_SETTINGS = ("polarisation", "calibrate", "decibels", "terrain_layers")
"""These say what is written of a SAR product."""
OUTPUT_SETTINGS = ("calibrate", "decibels", "terrain_layers", "format", "resampling")
"""These concern only the warped image, so a measurement refuses them."""

_ONE_TEMPLATE = {"template_size": 124, "max_template_size": 124}
_HOSMI_CHAIN = {"matcher": "hosmi", "filters": "papers", "outliers": "worst-point", "model": "affine"}
PRESETS: dict[str, dict[str, Any]] = {
    "hopc": {
        "detector": "harris",
        "filters": "papers",
        **_ONE_TEMPLATE,
        "outliers": "rmse",
        "model": "piecewise",
    },
    # The paper's SuperGlue stays opt-in, since its weights are for non-commercial use only.
    "hopc-rpc-dem": {
        "filters": "papers",
        "despeckle": True,
        "outliers": "worst-point",
        "model": "affine",
    },
    "mmpc-harris": {"detector": "mmpc", **_HOSMI_CHAIN},
    "hosmi": {"detector": "moment-harris", **_HOSMI_CHAIN},
    "gradient-tin": {"detector": "harris", "matcher": "gradient", "model": "piecewise"},
}


class Settings(BaseModel):
    """Lengths are in pixels of the reference, or of the moving image where those are the larger."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    preset: Annotated[
        Literal["hopc", "hopc-rpc-dem", "mmpc-harris", "hosmi", "gradient-tin"] | None, ANY_CASE
    ] = Field(default=None, description="One paper's steps and settings. Any other setting takes precedence.")
    reference_band: BandChoice | None = Field(
        default=None,
        description="Band of the reference to match, by name or from 1. Default: the mean of those that suit.",
    )
    moving_band: BandChoice | None = Field(default=None, description="The same, for the moving image.")
    reference_nodata: float | None = Field(
        default=None, description="The reference's nodata value, in place of its tag or of a border of zeros."
    )
    moving_nodata: float | None = Field(
        default=None,
        description="The moving image's nodata value, in place of its tag or of a border of zeros.",
    )
    reference_mask: Annotated[tuple[File, ...], AS_MANY] = Field(
        default=(),
        description="Ground not to match, such as cloud or water: polygons, or a raster that is not zero there.",
    )
    moving_mask: Annotated[tuple[File, ...], AS_MANY] = Field(
        default=(), description="The same, for the moving image."
    )
    aoi: File | None = Field(
        default=None, description="Polygons to which matching and the output are confined."
    )
    aoi_bounds: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = Field(
        default=None, description="The same as a box: left, bottom, right and top in the reference's CRS."
    )
    polarisation: Annotated[Literal["vv", "vh", "hh", "hv", "all"] | None, ANY_CASE] = Field(
        default=None, description="Channel of a raw SAR product, or all of them as bands. Default: VV or HH."
    )
    calibrate: Annotated[Literal["sigma0", "gamma0"] | None, ANY_CASE] = Field(
        default=None, description="Write a Sentinel-1 GRD as backscatter, with the thermal noise removed."
    )
    decibels: bool = Field(
        default=False, description="Write that backscatter in decibels, not as linear power."
    )
    terrain_layers: bool = Field(
        default=False,
        description="Also write a raw SAR product's layover and shadow, and its local incidence.",
    )
    dem: Annotated[tuple[File, ...], AS_MANY] = Field(
        default=(),
        description="The ground's heights: a raster in any CRS, several tiles, a pattern, or the word copernicus, "
        "which downloads Copernicus DEM and its geoid. A raw scene needs them. With them, a map-projected scene "
        "that was never terrain-corrected is corrected too.",
    )
    dem_cache: File | None = Field(
        default=None, description="Folder that keeps those downloads. Default: ~/.cache/tilereg."
    )
    dem_url: str | None = Field(
        default=None,
        description="A mirror of Copernicus DEM: its folder, or a tile's address with {tile} for the name.",
    )
    geoid_url: str | None = Field(default=None, description="A mirror's address of the EGM2008 grid.")
    height: float | None = Field(
        default=None, description="One height for all ground under a raw scene, in metres, in place of a DEM."
    )
    geoid: File | None = Field(
        default=None, description="Grid of the geoid that the DEM or the height is measured from."
    )
    control_points: File | None = Field(
        default=None, description="Three or more points to start from, as CSV or a QGIS .points file."
    )
    align: Annotated[Literal["auto", "always", "never"], ANY_CASE] = Field(
        default="auto",
        description="When to search for rotation, scale and shift first; auto does where an image has no CRS.",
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
    detector: Annotated[Literal["mmpc", "moment-harris", "harris", "sar-harris"], ANY_CASE] = Field(
        default="mmpc", description="How points are chosen."
    )
    matcher: Annotated[Literal["hopc", "gradient", "hosmi"], ANY_CASE] = Field(
        default="hopc", description="HOPC templates, templates of edge strength, or HOSMI keypoints."
    )
    filters: Annotated[Literal["fast", "papers"], ANY_CASE] = Field(
        default="fast",
        description="Log-Gabor filters: 3 scales and 4 orientations from 4 px, or the papers' 4 and 6 from 3 px.",
    )
    radar: Annotated[Literal["moving", "reference", "both"], ANY_CASE] = Field(
        default="moving",
        description="Which image is SAR. Only despeckling and the gradient matcher ask.",
    )
    despeckle: bool = Field(default=False, description="Despeckle the SAR image with wavelets for matching.")
    cross_check: Annotated[Literal["none", "lightglue", "superglue"], ANY_CASE] = Field(
        default="none",
        description="Keep only the points that this network confirms. Needs the learned extra.",
    )
    cross_check_weights: File | None = Field(
        default=None,
        description="Folder of the network's weights, or SuperGlue's name on the Hugging Face hub.",
    )
    cross_check_tolerance: float = Field(
        default=0.3, gt=0, le=16, description="How closely the network must agree along each axis, in pixels."
    )
    cross_check_average: bool = Field(
        default=True, description="Move each confirmed point to the mean of the two matches."
    )
    outliers: Annotated[Outliers, ANY_CASE] = Field(
        default="neighbours",
        description="Test each point against its neighbours, or drop the worst until all lie within 3 px of an "
        "affine model, or until a projective model's RMSE is under 1 px.",
    )
    model: Annotated[ModelName, ANY_CASE] = Field(
        default="auto", description="The correction to fit; auto takes the simplest that follows the ground."
    )
    resampling: Annotated[Resampling, ANY_CASE] = Field(
        default="cubic",
        description="How the output is resampled; with calibrate, bilinear unless given. "
        "Nearest keeps the values of class maps and masks.",
    )
    format: Annotated[Format, ANY_CASE] = Field(
        default="cog",
        description="Write a Cloud Optimized GeoTIFF, or have the workers write Zarr, which needs the zarr extra.",
    )
    tile_size: int = Field(
        default=1024, ge=128, le=8192, description="Side of the tile that one task works on, in pixels."
    )

    @property
    def downloads_dem(self) -> bool:
        return any(name.strip().lower() == COPERNICUS for name in self.dem)

    @model_validator(mode="before")
    @classmethod
    def _over_the_preset(cls, values: dict[str, Any]) -> dict[str, Any]:
        preset = PRESETS.get(str(values.get("preset")).strip().lower(), {})
        if "template_size" in values and "max_template_size" in preset:
            preset = preset | {"max_template_size": values["template_size"]}
        if values.get("calibrate"):  # A cubic kernel turns power negative beside every bright target.
            preset = preset | {"resampling": "bilinear"}
        return preset | values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dem and self.height is not None:
            raise ValueError("give either dem or height, not both")
        if self.downloads_dem and len(self.dem) > 1:
            raise ValueError("setting dem: give either copernicus or files, not both")
        if not self.downloads_dem and (idle := [name for name in DOWNLOAD_SETTINGS if getattr(self, name)]):
            raise ValueError(f"setting {idle[0]}: it is for downloads, so set dem to copernicus as well")
        if self.geoid and self.geoid_url:
            raise ValueError("give either geoid or geoid_url, not both")
        for name in "dem_url", "geoid_url":
            if (url := getattr(self, name)) is not None and not url.lower().startswith(
                ("http://", "https://")
            ):
                raise ValueError(f"setting {name}: give an address that starts with http:// or https://")
        if self.decibels and not self.calibrate:
            raise ValueError(
                "decibels is for calibrated backscatter: set calibrate to sigma0 or gamma0 as well"
            )
        if self.aoi and self.aoi_bounds:
            raise ValueError("give either aoi or aoi_bounds, not both")
        if self.control_points and self.align == "always":
            raise ValueError("give either control_points or align = always, not both")
        if self.cross_check != "none" and self.matcher == "hosmi":
            raise ValueError("cross_check confirms template matches, so it cannot go with the hosmi matcher")
        if "max_template_size" in self.model_fields_set and self.max_template_size < self.template_size:
            raise ValueError("max_template_size must be at least template_size")
        return self


class Limit(BaseModel):
    """The largest CE90 that a measurement accepts, in pixels. Matching does not depend on it."""

    limit: FiniteFloat | None = Field(gt=0)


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


EXPORT_SUFFIXES = {
    "geojson": (".geojson", ".json"),
    "points": (".points",),
    "gcps": (".vrt",),
    "shifts": (".tif", ".tiff"),
    "georeferenced": (".vrt", ".tif", ".tiff"),
}


def export_kind(path: str | os.PathLike[str], option: str = "kind") -> str:
    """The export that a file's suffix stands for. `option` is how the user would name another."""
    kinds = [kind for kind, suffixes in EXPORT_SUFFIXES.items() if Path(path).suffix.lower() in suffixes]
    if len(kinds) != 1:
        choices = " or ".join(f"{option} {kind}" for kind in kinds or EXPORT_SUFFIXES)
        raise InputError(f"the name {path} does not say what to export; give {choices}")
    return kinds[0]
