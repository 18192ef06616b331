"""What a raster file says about its bands: their names, types, fills, classes and metadata."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio import DatasetReader, MemoryFile
from rasterio.enums import ColorInterp, MaskFlags

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.raster.common_type import common_content
from tilereg.io.raster.meaning import holds_classes, is_bad_band, names_product_layer

# GDAL repeats each NetCDF variable's attributes as name#attribute.
_STALE_TAG = re.compile(
    "STATISTICS_|TIFFTAG_|NETCDF_|AREA_OR_POINT|OVR_RESAMPLING_ALG|"
    "(_FillValue|missing_value|scale_factor|add_offset|grid_mapping|coordinates)$|(?!NC_GLOBAL#)[^# ]+#"
)
# These keys of an ENVI header describe its own file's layout or place, or GDAL has read them already.
STALE_ENVI_KEY = re.compile(
    "samples|lines|bands|header_offset|file_(type|compression)|data_(type|ignore_value)|interleave|byte_order|"
    "(map|projection|rpc)_info|coordinate_system_string|geo_points|pixel_size|[xy]_start|band_names|"
    "m(aj|in)or_frame_offsets|data_(gain|offset)_values|class_lookup|description|Band_[0-9]+"
)
_ENVI_RASTER_LISTS = "default_bands", "class_names", "z_plot_range", "z_plot_titles"
_TEXT_COLUMN = "2"  # GDAL's code for that type of column in an attribute table.
_ALPHA_PATCHES = 3, 9  # Along each side; the second if the first are all transparent.
_ALPHA_PATCH_PX = 64
_LEAST_OPAQUE_SHARE = 0.5
_MOST_TEXTURED_SHARE = 0.1


def content_of(dataset: DatasetReader) -> RasterContent:
    """Reads no pixel, but for a sample of a band that is labelled alpha."""
    bands = [_band(dataset, index) for index in dataset.indexes if not _is_alpha(dataset, index)]
    tags = _tags(dataset, 0)
    if dataset.driver == "ENVI":
        bands, tags = _with_envi_header(dataset.tags(ns="ENVI"), bands, tags)
    dtypes = [
        np.dtype(dataset.dtypes[band.index - 1].replace("complex_int16", "complex64")) for band in bands
    ]
    if any(dtype.kind in "iu" for dtype in dtypes):
        bands = _with_categories(dataset, bands)
    palette = None
    if len(bands) == 1:
        palette = _palette(dataset, bands[0])
        file_name = PurePath(dataset.name.partition("?")[0]).name
        if dtypes[0].kind in "iu" and (names_product_layer(file_name) or holds_classes(None, tags)):
            bands = [replace(bands[0], categorical=True)]
    else:
        bands = [_with_palette_as_tag(band, _palette(dataset, band)) for band in bands]
    flags = dataset.mask_flag_enums[0]
    return replace(
        common_content(bands, dtypes),
        masked=len(bands) < dataset.count
        or (MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags),
        palette=palette,
        tags=tags,
        time_bands=dataset.count > 1 and any(key.lower() == "netcdf_dim_time" for key in dataset.tags(1)),
    )


def _band(dataset: DatasetReader, index: int) -> Band:
    at, tags = index - 1, _tags(dataset, index)
    name = dataset.descriptions[at] or (
        dataset.tags(index).get("NETCDF_VARNAME") if dataset.count == 1 else None
    )
    colour = dataset.colorinterp[at].name.replace("alpha", "undefined")
    return Band(
        index=index,
        name=name,
        colour=colour,
        scale=dataset.scales[at],
        offset=dataset.offsets[at],
        unit=dataset.units[at] or None,
        tags=tags,
        nodata=dataset.nodatavals[at],
        categorical=colour == "palette" or holds_classes(name, tags),
        matched=not is_bad_band(tags),
    )


def _tags(dataset: DatasetReader, index: int) -> dict[str, str]:
    """The tags of a band, or of the raster at index 0, that are still true of a resampled copy."""
    tags = dataset.tags(index, ns="IMAGERY") | dataset.tags(index)
    return {key: value for key, value in tags.items() if not _STALE_TAG.match(key)}


def _is_alpha(dataset: DatasetReader, index: int) -> bool:
    """GDAL labels the fourth of four byte bands as alpha unless told otherwise, so the values decide.

    Real alpha is mostly opaque where it is not transparent, and has no texture in between.
    """
    if dataset.colorinterp[index - 1] != ColorInterp.alpha or dataset.count == 1:
        return False
    for count in _ALPHA_PATCHES:
        windows = Window(0, 0, dataset.width, dataset.height).patches(count, _ALPHA_PATCH_PX)
        areas = [((one.top, one.bottom), (one.left, one.right)) for one in windows]
        values = np.concatenate([dataset.read(index, window=area).ravel() for area in areas]).astype(float)
        if (values > 0).any():
            return _looks_like_alpha(values)
    return True


def _looks_like_alpha(values: Array) -> bool:
    opaque = values == np.nanmax(values)
    between = (values > 0) & ~opaque
    textured = between[1:-1] & (np.abs(np.diff(values, 2)) > 1)
    visible = np.count_nonzero(values > 0)
    return bool(
        opaque.sum() >= _LEAST_OPAQUE_SHARE * visible and textured.sum() <= _MOST_TEXTURED_SHARE * visible
    )


def _with_envi_header(
    header: dict[str, str], bands: list[Band], tags: dict[str, str]
) -> tuple[list[Band], dict[str, str]]:
    """A list with one entry a band, such as wavelength, fwhm or bbl, goes to the bands' own tags."""
    header = {
        key.lower(): value for key, value in header.items() if not STALE_ENVI_KEY.fullmatch(key.lower())
    }
    by_band: dict[str, list[str]] = {}
    for key, value in header.items():
        entries = [entry.strip() for entry in value.strip("{} ").removesuffix(",").split(",")]
        if value.startswith("{") and len(entries) == len(bands) and key not in _ENVI_RASTER_LISTS:
            by_band[key] = entries
        else:
            tags = tags | {key: value}
    described = []
    for at, band in enumerate(bands):
        own = band.tags | {key: entries[at] for key, entries in by_band.items()}
        described.append(with_envi_scale(replace(band, tags=own, matched=not is_bad_band(own)), header))
    return described, {key: value for key, value in tags.items() if not STALE_ENVI_KEY.fullmatch(key)}


def with_envi_scale(band: Band, header: dict[str, str]) -> Band:
    """The header's reflectance scale factor divides the values of a band that has no scale of its own."""
    with suppress(KeyError, ValueError, ZeroDivisionError):
        if (band.scale, band.offset) == (1, 0):
            return replace(band, scale=1 / float(header["reflectance_scale_factor"]))
    return band


def _with_categories(dataset: DatasetReader, bands: list[Band]) -> list[Band]:
    """Class names become CF flags, which a GeoTIFF can hold. rasterio shows them only in a VRT copy."""
    if dataset.driver in ("GTiff", "JP2OpenJPEG", "netCDF") and len(dataset.files) < 2:
        return bands  # These keep them in a second file.
    with MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        nodes = ElementTree.fromstring(copy.read().decode(errors="replace")).findall("VRTRasterBand")
    described = []
    for band in bands:
        if names := _class_names(nodes[band.index - 1]):
            meanings = " ".join("_".join(name.split()) for name in names.values())
            flags = {"flag_values": " ".join(names), "flag_meanings": meanings}
            described.append(replace(band, categorical=True, tags=flags | band.tags))
        else:
            described.append(band)
    return described


def _class_names(band: ElementTree.Element) -> dict[str, str]:
    """By value, from a VRT band's categories, or from the first column of text in its attribute table."""
    names = {str(value): one.text for value, one in enumerate(band.iterfind("CategoryNames/Category"))}
    columns = band.findall("GDALRasterAttributeTable/FieldDefn")
    texts = [at for at, column in enumerate(columns) if column.findtext("Type") == _TEXT_COLUMN]
    values = [at for at, column in enumerate(columns) if column.findtext("Name", "").lower() == "value"]
    if texts and not names:
        for number, row in enumerate(band.iterfind("GDALRasterAttributeTable/Row")):
            names[str(row[values[0]].text if values else number)] = row[texts[0]].text
    return {value: name for value, name in names.items() if name and name.strip()}


def _palette(dataset: DatasetReader, band: Band) -> dict[int, tuple[int, ...]] | None:
    with suppress(ValueError):  # The label can outlive the table.
        return dataset.colormap(band.index) if band.colour == "palette" else None
    return None


def _with_palette_as_tag(band: Band, palette: dict[int, tuple[int, ...]] | None) -> Band:
    """A GeoTIFF of several bands has no room for a palette."""
    if band.colour != "palette":
        return band
    colours = (
        f"{value}:#{bytes(rgba[:3]).hex()}" for value, rgba in (palette or {}).items() if any(rgba[:3])
    )
    return replace(band, colour="undefined", tags=band.tags | {"palette": " ".join(colours)})
