"""Several files as the bands of one raster, through a VRT that exists only in memory."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from rasterio import DatasetReader
from rasterio.dtypes import dtype_rev, typename_fwd

from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry, Link
from tilereg.geometry.grid import Grid, link_by_size
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.raster.common_type import common_content, with_spare_value
from tilereg.io.raster.description import content_of
from tilereg.io.raster.file import RasterFile, locate, raster_stamp
from tilereg.io.raster.georeferencing import read_geometry, read_grid
from tilereg.io.raster.layout import DecodeUnits, check_whole
from tilereg.io.raster.meaning import holds_classes
from tilereg.limits import check_band_count
from tilereg.urls import is_remote

_ALIGNED_PX = 0.01  # Corners that agree this closely are the same.


@dataclass(frozen=True)
class BandFile:
    """A file that holds some of a scene's bands, usually one. What is stated here outranks the file's own tags."""

    location: str = field(repr=False)
    """A path, a URL, or whatever else GDAL opens."""
    name: str | None = None
    """For a file of several bands, the start of each one's name."""
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    unit: str | None = None
    categorical: bool | None = None
    """None to tell from the name and the tags."""
    matched: bool = True
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Part:
    """One opened file. Its bands have their own nodata values."""

    file: RasterFile
    content: RasterContent
    grid: Grid


@dataclass(frozen=True)
class _Place:
    """Where a file lies. GDAL misplaces pixels unless the target is a window of whole ones."""

    source: tuple[float, ...]
    """Left, top, width and height, in the file's own pixels."""
    target: Window
    """The same ground, in the leading file's pixels."""


def join_files(name: str, files: Sequence[BandFile]) -> tuple[RasterFile, RasterContent, Geometry]:
    """The raster has the finest grid among the bands that are matched.

    A coarser band's pixels are repeated on it, and a finer band's are averaged.
    """
    opened = [(locate(one.location), one) for one in files]
    parts = [file.read(partial(_part, file=file, stated=stated)) for file, stated in opened]
    if len(parts) > 1 and (series := next((part for part in parts if part.content.time_bands), None)):
        raise InputError(f"{name} has time steps in several bands; name one, such as {series.file.name}")
    matched = [part for part in parts if any(b.matched and not b.categorical for b in part.content.bands)]
    lead = min(matched or parts, key=_pixel_area)
    extent = lead.grid.extent
    check_band_count(name, sum(len(part.content.bands) for part in parts))
    root = Element("VRTDataset", rasterXSize=str(extent.width), rasterYSize=str(extent.height))
    bands: list[Band] = []
    dtypes = []
    for part in parts:
        place = _place(part, lead)
        uncovered = place.target != extent
        for band in part.content.bands:
            dtype, nodata = part.content.dtype, band.nodata
            if nodata is None and (part.content.masked or uncovered):
                dtype, nodata = with_spare_value(dtype)
            _add_band(root, part, replace(band, nodata=nodata), dtype, place)
            bands.append(replace(band, index=len(bands) + 1, nodata=nodata))
            dtypes.append(dtype)
    content = replace(
        common_content(bands, dtypes),
        tags={key: value for key, value in lead.content.tags.items() if _all_have(parts, key, value)},
        time_bands=lead.content.time_bands,
        palette=lead.content.palette if len(bands) == 1 else None,
    )
    # The location decides whether reads are tried again.
    location = next(
        (part.file.location for part in parts if is_remote(part.file.location)), lead.file.location
    )
    stamp = digest([part.file.stamp for part in parts], content)
    file = RasterFile(location, name, stamp, lead.file.units, vrt=tostring(root, encoding="unicode"))
    return file, content, lead.file.read(partial(read_geometry, name=name))


def _part(dataset: DatasetReader, file: RasterFile, stated: BandFile) -> _Part:
    if not dataset.count:
        raise InputError(f"{file.name} has no bands")
    check_band_count(file.name, dataset.count)
    check_whole(dataset, file.name)
    content = content_of(dataset)
    bands = tuple(_as_stated(band, stated, content) for band in content.bands)
    file = replace(
        file,
        # Inside a VRT, a URL needs GDAL's own prefix.
        location=dataset.files[0]
        if re.match(r"[\w+]+://", file.location) and dataset.files
        else file.location,
        stamp=raster_stamp(file.location, dataset),
        units=DecodeUnits.of(dataset),
    )
    return _Part(file, replace(content, bands=bands), read_grid(dataset))


def _as_stated(band: Band, stated: BandFile, content: RasterContent) -> Band:
    name, tags = stated.name or band.name, band.tags | stated.tags
    if stated.name and len(content.bands) > 1:
        name = f"{stated.name} {band.label}"
    categorical = band.categorical or holds_classes(stated.name, tags)
    return replace(
        band,
        name=name,
        colour=band.colour if len(content.bands) > 1 else "undefined",
        scale=band.scale if stated.scale is None else stated.scale,
        offset=band.offset if stated.offset is None else stated.offset,
        nodata=content.nodata_of(band) if stated.nodata is None else stated.nodata,
        unit=stated.unit or band.unit,
        tags=tags,
        categorical=categorical if stated.categorical is None else stated.categorical,
        matched=band.matched and stated.matched,
    )


def _all_have(parts: list[_Part], key: str, value: str) -> bool:
    return all(part.content.tags.get(key, value) == value for part in parts)


def _pixel_area(part: _Part) -> float:
    """Files with no geotransform are taken to cover one frame."""
    grid = part.grid
    return 1 / (grid.width * grid.height) if grid.transform.is_identity else abs(grid.transform.determinant)


def _place(part: _Part, lead: _Part) -> _Place:
    ours, theirs = part.grid, lead.grid
    unmapped = ours.transform.is_identity or theirs.transform.is_identity
    link = link_by_size(ours, theirs) if unmapped else Link(ours, theirs)
    if link:
        right, bottom = ours.extent.width, ours.extent.height
        first, across, down = link(np.array([[0.0, 0.0], [right, 0], [0, bottom]]))
        last = np.array([across[0], down[1]])
        upright = max(abs(across[1] - first[1]), abs(down[0] - first[0])) <= _ALIGNED_PX
        inner = np.r_[np.ceil(first - _ALIGNED_PX), np.floor(last + _ALIGNED_PX)].astype(int)
        target = Window(*inner.tolist()) & theirs.extent
        if upright and not target.empty:
            corners = link.inverse(target.lattice(2)[[0, -1]])
            corners = np.where(np.abs(corners - corners.round()) <= _ALIGNED_PX, corners.round(), corners)
            return _Place((*corners[0].tolist(), *(corners[1] - corners[0]).tolist()), target)
    raise InputError(f"{part.file.name} cannot be a band beside {lead.file.name}: their grids do not line up")


def _add_band(root: Element, part: _Part, band: Band, dtype: np.dtype, place: _Place) -> None:
    """`band` has its index in its own file."""
    node = SubElement(
        root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype.name]], band=str(len(root) + 1)
    )
    if band.nodata is not None and (dtype.kind in "fc" or np.isfinite(band.nodata)):
        SubElement(node, "NoDataValue").text = repr(float(band.nodata))
    target = *place.target.origin, place.target.width, place.target.height
    averaged = place.source[2] > place.target.width and not band.categorical
    source = SubElement(node, "ComplexSource" if part.content.masked else "SimpleSource")
    # When it shrinks, GDAL's bilinear kernel is a weighted mean. Its plain one misplaces a window of half pixels.
    source.set("resampling", "bilinear" if averaged else "nearest")
    SubElement(source, "SourceFilename", relativeToVRT="0", shared="0").text = part.file.location
    SubElement(source, "SourceBand").text = str(band.index)
    for tag, numbers in ("SrcRect", place.source), ("DstRect", target):
        SubElement(source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(str, numbers), strict=True)))
    if part.content.masked:
        SubElement(source, "UseMaskBand").text = "true"
