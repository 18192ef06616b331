"""Landsat Collection 2 products of Level 1 and 2."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from tilereg.errors import InputError
from tilereg.io.masks.mask import RasterLayer
from tilereg.io.products.archive import Files
from tilereg.io.products.optical.product import Clouds, OpticalProduct
from tilereg.io.raster.band_files import BandFile
from tilereg.io.raster.file import RasterFile
from tilereg.io.text import decode_text

METADATA = r"[^/]*_MTL\.(txt|xml|json)"

_LIMIT_BYTES = 1024**2  # An MTL file has about 20 kB.
_PRODUCT_FILE = re.compile(
    r"((?:.*/)?L[COTEM]\d\d_L[12]\w\w_\d{6}_\d{8}_\d{8}_02_\w\w)_\w+\.tif", re.IGNORECASE
)
_SPECTRAL = re.compile(r"(SR_|ST_)?B(?P<number>\d+)(_VCID_\d)?")
# STAC's common names, by band number.
_OLI = "coastal", "blue", "green", "red", "nir08", "swir16", "swir22", "pan", "cirrus", "lwir11", "lwir12"
_THEMATIC_MAPPER = "blue", "green", "red", "nir08", "swir16", "lwir", "swir22", "pan"
_MATCHED = "blue", "green", "red", "nir08"
CLOUD_BITS = 0b11010  # Cloud shadow, cloud, and the margin around it.
_QUALITY_FILL = 1
# The scale and unit of the other layers, which the MTL file does not state.
_LAYERS = {
    "ST_QA": (0.01, "K"),
    "ST_CDIST": (0.01, "km"),
    "SR_ATMOS_OPACITY": (0.001, None),
    **dict.fromkeys(("ST_TRAD", "ST_URAD", "ST_DRAD"), (0.001, "W/(m2 sr um)")),
    **dict.fromkeys(("ST_ATRAN", "ST_EMIS", "ST_EMSD"), (0.0001, None)),
    **dict.fromkeys(("SAA", "SZA", "VAA", "VZA"), (0.01, "degree")),
}
# Every Level-2 product has the same scales and offsets.
_LEVEL_2 = {"SR_": (2.75e-5, -0.2), "ST_": (0.00341802, 149.0)}
_TAGS = "LANDSAT_PRODUCT_ID", "SPACECRAFT_ID", "SENSOR_ID", "PROCESSING_LEVEL", "SUN_AZIMUTH", "SUN_ELEVATION"


@dataclass(frozen=True)
class _Metadata:
    name: str
    values: dict[str, str]

    def rescaling(self, quantity: str, band: str) -> tuple[float, float] | None:
        keys = f"{quantity}_MULT_BAND_{band}", f"{quantity}_ADD_BAND_{band}"
        if not all(key in self.values for key in keys):
            return None
        try:
            scale, offset = (float(self.values[key]) for key in keys)
        except ValueError:
            scale = offset = math.nan
        if not math.isfinite(scale + offset):
            raise InputError(f"{self.name} is damaged: {keys[0]} or {keys[1]} is not a number")
        return scale, offset


def read(files: Files, names: list[str]) -> OpticalProduct | None:
    """`names` are the files to recognise a product by: its MTL file, or else its bands."""
    by_stem = {
        name.rpartition("_")[0]: name
        for name in names
        if re.fullmatch(f"(.*/)?{METADATA}", name, re.IGNORECASE)
    }
    stems = by_stem.keys() or {found[1] for name in names if (found := _PRODUCT_FILE.fullmatch(name))}
    if not stems:
        return None
    if len(stems) > 1:
        raise InputError(f"{files.describe()} holds several Landsat products; name the MTL file of one")
    (stem,) = stems
    metadata = _read_metadata(files, by_stem[stem]) if by_stem else _Metadata("", {})
    folder = stem[: stem.rfind("/") + 1]
    listed = _layers(stem, [folder + value for key, value in metadata.values.items() if "FILE_NAME" in key])
    layers = _layers(stem, files.names() or [name for name in listed.values() if files.exists(name)])
    if not any(map(_SPECTRAL.fullmatch, layers)):
        raise InputError(
            f"{files.describe(by_stem.get(stem, ''))} is incomplete: the files of its bands are missing"
        )
    sensor = stem.removeprefix(folder)[1:2].upper()
    clouds = None
    if quality := layers.get("QA_PIXEL"):
        file = RasterFile(files.gdal_path(quality), files.describe(quality))
        clouds = Clouds("QA_PIXEL", RasterLayer(file, bits=CLOUD_BITS))
    return OpticalProduct(
        description="Landsat",
        files=[
            _band_file(one, files.gdal_path(layers[one]), sensor, metadata)
            for one in sorted(layers, key=_order)
        ],
        tags=_tags(metadata.values),
        clouds=clouds,
        absent=listed.keys() - layers.keys(),
        assumed=None if by_stem else "has no MTL file, so only Level-2 bands get a scale and an offset",
    )


def _layers(stem: str, names: list[str]) -> dict[str, str]:
    """The product's rasters, by what follows its id in their names."""
    found = (re.fullmatch(rf"{re.escape(stem)}_(\w+)\.tif", name, re.IGNORECASE) for name in names)
    return {one[1].upper(): one.string for one in found if one}


def _order(layer: str) -> tuple[float, str]:
    spectral = _SPECTRAL.fullmatch(layer)
    return int(spectral["number"]) if spectral else math.inf, layer


def _band_file(layer: str, location: str, sensor: str, metadata: _Metadata) -> BandFile:
    """`sensor` is the second letter of the product's id."""
    spectral = _SPECTRAL.fullmatch(layer)
    if not spectral:
        scale, unit = _LAYERS.get(layer, (None, None))
        fill = _QUALITY_FILL if layer == "QA_PIXEL" else None
        return BandFile(location, layer, scale, nodata=fill, unit=unit, matched=False)
    common_names = {"M": (), "E": _THEMATIC_MAPPER, "T": _THEMATIC_MAPPER}.get(sensor, _OLI)
    common = dict(enumerate(common_names, 1)).get(int(spectral["number"]))
    scale, offset, unit = _rescaling(layer, metadata)
    matched = common in _MATCHED or not common_names
    return BandFile(
        location,
        layer,
        scale,
        offset,
        0,
        unit,
        matched=matched,
        tags={"common_name": common} if common else {},
    )


def _rescaling(layer: str, metadata: _Metadata) -> tuple[float | None, float | None, str | None]:
    """To reflectance where there is one, or else to temperature or radiance, with its unit."""
    band, usual = layer.partition("B")[2], _LEVEL_2.get(layer[:3])
    if layer.startswith("ST_"):
        return *(metadata.rescaling("TEMPERATURE", layer) or _LEVEL_2["ST_"]), "K"
    if reflectance := metadata.rescaling("REFLECTANCE", band) or usual:
        return *reflectance, None
    radiance = metadata.rescaling("RADIANCE", band)
    return (*radiance, "W/(m2 sr um)") if radiance else (None, None, None)


def _tags(values: dict[str, str]) -> dict[str, str]:
    tags = {key: values[key] for key in _TAGS if key in values}
    if date := values.get("DATE_ACQUIRED"):
        tags["ACQUISITION_DATETIME"] = f"{date}T{values.get('SCENE_CENTER_TIME', '00:00:00Z')}"
    return tags


def _read_metadata(files: Files, name: str) -> _Metadata:
    """A Level-2 file repeats many keys for the Level-1 product that it was made from. Those are dropped."""
    entries = list(_entries(files, name))
    if not entries:
        raise InputError(
            f"{files.describe(name)} is not a Landsat MTL file, or is damaged: it holds no values"
        )
    level_2 = any(group.startswith("LEVEL2_") for group, _, _ in entries)
    own = {key: value for group, key, value in entries if not (level_2 and group.startswith("LEVEL1_"))}
    return _Metadata(files.describe(name), own)


def _entries(files: Files, name: str) -> Iterator[tuple[str, str, str]]:
    """Yield the group, key and value of each entry, in any of the three forms."""
    if name.lower().endswith(".xml"):
        for group in files.xml(name).element:
            yield from ((group.tag, entry.tag, (entry.text or "").strip()) for entry in group)
        return
    text = decode_text(files.read(name, _LIMIT_BYTES), files.describe(name), legacy_encoding="latin-1")
    if name.lower().endswith(".json"):
        try:
            for group_name, entries in json.loads(text)["LANDSAT_METADATA_FILE"].items():
                yield from ((group_name, key, str(value)) for key, value in entries.items())
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{files.describe(name)} is not a Landsat MTL file, or is damaged: {error}"
            ) from None
        return
    group_name = ""
    for line in text.splitlines():
        key, equals, value = (part.strip(' \t"') for part in line.partition("="))
        if key in ("GROUP", "END_GROUP"):
            group_name = value if key == "GROUP" else ""
        elif equals:
            yield group_name, key, value
