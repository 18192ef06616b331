"""A VRT that shows a raster's own pixels under other georeferencing, and a GeoTIFF copy of that."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio
import rasterio.shutil
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import ColorInterp

from tilereg.arrays import Points
from tilereg.geometry.grid import Grid
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.raster.file import RasterFile
from tilereg.io.results.folder import translate_write_errors


@dataclass(frozen=True, eq=False)
class Gcps:
    """Ground control points: (n, 2) columns and rows, and (n, 2) positions in `crs`."""

    pixels: Points
    ground: Points
    crs: str | None


def write_vrt(path: Path, file: RasterFile, content: RasterContent, placed: Grid | Gcps) -> None:
    """The VRT names the file by its absolute path. It carries none of the file's own georeferencing."""
    with file.opened() as dataset:
        root = Element("VRTDataset", rasterXSize=str(dataset.width), rasterYSize=str(dataset.height))
        _add_georeferencing(root, placed)
        _add_tags(root, content.tags)
        described = {band.index: band for band in content.bands}
        for index, dtype in zip(dataset.indexes, dataset.dtypes, strict=True):
            node = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band=str(index))
            band = described.get(index, Band(index, colour=dataset.colorinterp[index - 1].name))
            _add_band_details(node, band, content)
            _add_source(node, file, str(index))
        has_alpha = any(
            dataset.colorinterp[index - 1] == ColorInterp.alpha for index in {*dataset.indexes} - {*described}
        )
        if content.masked and not has_alpha:
            mask = SubElement(SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte")
            _add_source(mask, file, "mask,1")
    path.write_text(tostring(root, encoding="unicode") + "\n", "utf-8")


def write_geotiff(path: Path, file: RasterFile, content: RasterContent, grid: Grid) -> None:
    """Copy the pixels unchanged, block by block."""
    draft = path.with_name(f"{path.name}.vrt")
    try:
        write_vrt(draft, file, content, grid)
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=False),
            RasterFile(str(draft), file.name).opened() as source,
            translate_write_errors(path),
        ):
            options = {"tiled": True, "compress": "DEFLATE", "zlevel": 1, "bigtiff": "IF_SAFER"}
            rasterio.shutil.copy(source, path, driver="GTiff", **options)
            check_complete(path)
    finally:
        draft.unlink(missing_ok=True)


def check_complete(path: Path) -> None:
    """GDAL does not report a disk that fills up while it closes a file. The last blocks are then lost."""
    with rasterio.open(path) as written:
        for (row, column), last in written.block_windows(1):  # noqa: B007
            written.block_size(written.count, row, column)
        written.read(window=last)
        written.read_masks(1, window=last)


def _add_georeferencing(root: Element, georeferencing: Grid | Gcps) -> None:
    if isinstance(georeferencing, Grid):
        if georeferencing.crs:
            SubElement(root, "SRS").text = georeferencing.crs
        SubElement(root, "GeoTransform").text = ", ".join(map(str, georeferencing.transform.to_gdal()))
        return
    gcps = SubElement(root, "GCPList", Projection=georeferencing.crs or "")
    pairs = zip(georeferencing.pixels, georeferencing.ground, strict=True)
    for number, (pixel, ground) in enumerate(pairs, 1):
        values = map(str, (number, *pixel, *ground))
        SubElement(gcps, "GCP", dict(zip(("Id", "Pixel", "Line", "X", "Y"), values, strict=True)))


def _add_tags(node: Element, tags: dict[str, str]) -> None:
    metadata = SubElement(node, "Metadata")
    for key, value in tags.items():
        SubElement(metadata, "MDI", key=key).text = value


def _add_band_details(node: Element, band: Band, content: RasterContent) -> None:
    _add_tags(node, band.tags)
    details = {
        "Description": band.name,
        "NoDataValue": None if band.colour == "alpha" else content.nodata_of(band),
        "ColorInterp": band.colour.capitalize(),
        "UnitType": band.unit,
        "Scale": band.scale,
        "Offset": band.offset,
    }
    for name, value in details.items():
        if value is not None:
            SubElement(node, name).text = str(value)
    if content.palette and band.colour == "palette":
        table = SubElement(node, "ColorTable")
        for _, colour in sorted(content.palette.items()):
            SubElement(table, "Entry", {f"c{part}": str(level) for part, level in enumerate(colour, 1)})


def _add_source(node: Element, file: RasterFile, band: str) -> None:
    source = SubElement(node, "SimpleSource")
    SubElement(source, "SourceFilename", relativeToVRT="0").text = file.vrt or file.location
    SubElement(source, "SourceBand").text = band
