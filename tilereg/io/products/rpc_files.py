"""RPCs in files: `_RPC.TXT`, RPB, DIMAP v2 and v3, the XML of DigitalGlobe and ICEYE, and GDAL's tags."""

import logging
import os
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

from rasterio.io import DatasetReader

from tilereg.errors import InputError
from tilereg.geometry.sensors.rpc import TERM_COUNT, Rpc
from tilereg.io.products.archive import VirtualFolder, folder_of
from tilereg.io.products.safe_xml import Node, parse_xml
from tilereg.io.text import decode_text

log = logging.getLogger(__name__)

# An RPC takes 4 kB, but DigitalGlobe's XML holds ephemeris and attitude as well.
RPC_LIMIT_BYTES = 16 * 2**20
_FILE_TIME_STEP_S = 2  # The coarsest of any file system. A second change within it may not show.

# The field of `Rpc`, its name in _RPC.TXT, its name in RPB, and its unit.
_SCALARS = (
    ("row_offset", "LINE_OFF", "lineOffset", "pixels"),
    ("column_offset", "SAMP_OFF", "sampOffset", "pixels"),
    ("lat_offset", "LAT_OFF", "latOffset", "degrees"),
    ("lon_offset", "LONG_OFF", "longOffset", "degrees"),
    ("height_offset_m", "HEIGHT_OFF", "heightOffset", "meters"),
    ("row_scale", "LINE_SCALE", "lineScale", "pixels"),
    ("column_scale", "SAMP_SCALE", "sampScale", "pixels"),
    ("lat_scale", "LAT_SCALE", "latScale", "degrees"),
    ("lon_scale", "LONG_SCALE", "longScale", "degrees"),
    ("height_scale_m", "HEIGHT_SCALE", "heightScale", "meters"),
)
_POLYNOMIALS = (
    ("row_numerator", "LINE_NUM_COEFF", "lineNumCoef"),
    ("row_denominator", "LINE_DEN_COEFF", "lineDenCoef"),
    ("column_numerator", "SAMP_NUM_COEFF", "sampNumCoef"),
    ("column_denominator", "SAMP_DEN_COEFF", "sampDenCoef"),
)
_SIDECAR_ENDINGS = "_rpc.txt", ".rpb", ".rpc", ".rpc.txt", "-rpc.txt"
# What DIMAP calls ground-to-image, and the number of its first pixel: in v2, and in Pléiades Neo's v3.
_DIMAP_MODELS = {"Inverse_Model": 1, "GroundtoImage_Values": 0}
# DIMAP's RPC counts pixels from the corner of the first tile, so it fits no other tile. Pléiades Neo adds the
# bands to an image's name.
_DIMAP_NAME = re.compile(r"DIM_(.+)|IMG_(.+)_R1C1", re.IGNORECASE)
_NEO_BANDS = re.compile(r"_(P|RGB|NED|RGBN)$", re.IGNORECASE)
# NAME: value, or name = value; or name = (a list over several lines);
_ENTRY = re.compile(r"\b(\w{1,40})[^\S\n]{0,80}[:=](?:\s{0,80}\(([^()]*)\)|([^;\n]*))")
_UNIT = re.compile(r"(pixel|degree|meter|metre)s?$", re.IGNORECASE)


def read_rpc(path: str | Path) -> Rpc:
    """Read an RPC file. The syntax is told from the content, whatever the extension."""
    folder, name = folder_of(str(path))
    content, source = folder.read(name, RPC_LIMIT_BYTES), folder.describe(name)
    text = decode_text(content, source, legacy_encoding="latin-1")
    if text.lstrip().startswith("<"):
        return _from_xml(parse_xml(content, source))
    entries = _ENTRY.findall(re.sub(r"#.*", "", text))
    return _from_entries(((name, listed or single) for name, listed, single in entries), source)


def rpc_from_tags(dataset: DatasetReader) -> Rpc | None:
    """Return the RPC that GDAL has for a dataset, from the file itself or from a sidecar that it knows."""
    tags = dataset.tags(ns="RPC")
    return _from_entries(tags.items(), f"The metadata of {dataset.name}") if tags else None


def find_rpc_sidecar(image: str | Path) -> Path | None:
    """Return the RPC file beside an image, in any letter case, whether or not GDAL would read it."""
    image = Path(image)
    names = [base + ending for ending in _SIDECAR_ENDINGS for base in (image.stem, image.name)]
    names += _dimap_sidecars(image.stem)
    try:
        beside = _names_in(image.parent.absolute())
    except OSError:
        return None
    return next((image.parent / beside[name.lower()] for name in names if name.lower() in beside), None)


def _names_in(folder: Path) -> dict[str, str]:
    """Its entries by their lower case. Each scene of an archive asks, so a folder at rest is listed once a second."""
    now, changed = time.time(), folder.stat().st_mtime
    at_rest = now - changed > _FILE_TIME_STEP_S
    return _listing(folder, changed, int(now) if at_rest else object())


@lru_cache(8)
def _listing(folder: Path, *state: object) -> dict[str, str]:
    return {name.lower(): name for name in os.listdir(folder)}  # noqa: PTH208  Paths are slow to make.


def image_rpc(dataset: DatasetReader) -> Rpc | None:
    """Return an image's RPC: from its sidecar, which GDAL also puts first, or else from its tags."""
    # A VRT may crop the image that it shares a name with, and then only its own tags are right.
    if dataset.driver != "VRT" and (sidecar := _sidecar_of(dataset)):
        log.info("Using the RPC in %s", sidecar)
        return read_rpc(sidecar)
    return rpc_from_tags(dataset)


def _sidecar_of(dataset: DatasetReader) -> str | Path | None:
    """At a URL each name costs a request, so a sidecar is sought only for an image that nothing else places."""
    folder, name = folder_of(dataset.name)
    if not isinstance(folder, VirtualFolder):
        return find_rpc_sidecar(dataset.name)
    if not dataset.transform.is_identity or dataset.tags(ns="RPC"):
        return None
    stem = PurePosixPath(name).stem
    names = [stem + spelt for ending in _SIDECAR_ENDINGS for spelt in (ending.upper(), ending)]
    return next(map(folder.gdal_path, filter(folder.exists, _dimap_sidecars(stem) + names)), None)


def _dimap_sidecars(stem: str) -> list[str]:
    match = _DIMAP_NAME.fullmatch(stem)
    product = (match[1] or match[2]) if match else None
    return (
        [f"RPC_{name}.XML" for name in dict.fromkeys((product, _NEO_BANDS.sub("", product)))]
        if product
        else []
    )


def rpc_text(rpc: Rpc) -> str:
    """Return the content of a `_RPC.TXT` file, with every digit kept."""
    lines = [f"{name}: {float(getattr(rpc, field))!r} {unit}" for field, name, _, unit in _SCALARS]
    for field, name, _ in _POLYNOMIALS:
        lines += [f"{name}_{index}: {value:+.16E}" for index, value in enumerate(getattr(rpc, field), 1)]
    return "\n".join(lines) + "\n"


def _from_xml(root: Node) -> Rpc:
    def read(*paths: str) -> Rpc:
        parts = [part for path in paths for part in root.element.iterfind(path)]
        entries = [(element.tag, element.text or "") for part in parts for element in part.iter()]
        return _from_entries(entries, root.source)

    for model, first_px in _DIMAP_MODELS.items():
        if root.element.find(f".//Global_RFM/{model}") is not None:
            return read(f".//Global_RFM/{model}", ".//Global_RFM/RFM_Validity").shifted(-first_px, -first_px)
    if root.element.tag == "Dimap_Document":
        raise InputError(
            f"{root.source} is not the RPC file of a DIMAP product: it has no <{'> or <'.join(_DIMAP_MODELS)}>."
        )
    return read(".")


def _from_entries(entries: Iterable[tuple[str, str]], source: str) -> Rpc:
    """Build an RPC from (name, text) pairs, named as in `_RPC.TXT` or as in RPB."""
    found: dict[str, set[str]] = {}
    for name, value in entries:
        found.setdefault(name.upper(), set()).add(value.strip())

    def numbers(count: int, *names: str) -> list[float]:
        values = set().union(*(found.get(name.upper(), ()) for name in names))
        if not values:
            raise InputError(f"{source} is not a whole RPC: it has no {' or '.join(names)}.")
        if len(values) > 1:
            raise InputError(f"{source} holds more than one RPC: it has several values for {names[0]}.")
        text = _UNIT.sub("", values.pop()).strip("\"'")
        words = (text.replace(",", " ") if count > 1 else text).split()
        if len(words) == count:
            with suppress(ValueError):
                return [float(word) for word in words]
        needed = "a number" if count == 1 else f"a list of {count} numbers"
        raise InputError(f"{source} is damaged: {names[0]} is {text[:40]!r}, which is not {needed}.")

    fields: dict[str, Any] = {field: numbers(1, name, rpb_name)[0] for field, name, rpb_name, _ in _SCALARS}
    for field, name, rpb_name in _POLYNOMIALS:
        if f"{name}_1" in found:
            fields[field] = tuple(numbers(1, f"{name}_{index + 1}")[0] for index in range(TERM_COUNT))
        else:
            fields[field] = tuple(numbers(TERM_COUNT, name, rpb_name))
    try:
        return Rpc(**fields)
    except ValueError as error:
        raise InputError(f"{source} is damaged: {error}.") from error
