"""The tags of a COG's directories. GDAL makes those that hold the georeferencing and the bands' metadata."""

import io

import rasterio
from rasterio.enums import ColorInterp

from tilereg.geometry.window import Window
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.cog.blocks import BLOCK_PX
from tilereg.io.results.cog.tiff import LONG, SHORT, Directory, Field, Tag, read_directories
from tilereg.io.results.rasters import OutputRaster

# The flags of the SubfileType tag.
OVERVIEW, MASK = 1, 4
_TRANSPARENCY_MASK = 4  # A value of the Photometric tag.
_SHARED_WITH_MASKS = Tag.COMPRESSION, Tag.PLANAR_CONFIGURATION, Tag.TILE_WIDTH, Tag.TILE_HEIGHT


def image_tags(raster: OutputRaster, predictor: int) -> Directory:
    """The tags that GDAL gives a raster of one block with the same metadata."""
    content = raster.content
    colours = [band.colour for band in content.bands[:3]]
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=1,
            height=1,
            count=len(content.bands),
            dtype=content.dtype,
            crs=raster.grid.crs,
            transform=raster.grid.transform,
            nodata=content.nodata,
            tiled=True,
            blockxsize=BLOCK_PX,
            blockysize=BLOCK_PX,
            interleave="pixel",
            compress="deflate",
            predictor=predictor,
            endianness="little",
            sparse_ok=True,
            # Left to itself, GDAL takes the fourth of four byte bands for alpha.
            photometric="RGB" if colours == ["red", "green", "blue"] else "MINISBLACK",
        ) as out:
            _describe(out, content)
        return read_directories(io.BytesIO(memory.getbuffer()))[0]


def level_tags(image: Directory, extent: Window, kind: int) -> Directory:
    """The directory of the image, of an overview or of a mask, without its list of blocks."""
    if kind & MASK:
        tags = {tag: field for tag, field in image.items() if tag in _SHARED_WITH_MASKS}
        tags[Tag.PHOTOMETRIC] = Field.of(SHORT, _TRANSPARENCY_MASK)
        tags[Tag.BITS_PER_SAMPLE] = tags[Tag.SAMPLES_PER_PIXEL] = Field.of(SHORT, 1)
    elif kind & OVERVIEW:  # The named tags say how to decode the pixels. The others are metadata.
        tags = {tag: field for tag, field in image.items() if tag in list(Tag)}
    else:
        tags = dict(image)
    if kind:
        tags[Tag.SUBFILE_TYPE] = Field.of(LONG, kind)
    return tags | {Tag.WIDTH: Field.of(LONG, extent.width), Tag.HEIGHT: Field.of(LONG, extent.height)}


def _describe(out: rasterio.io.DatasetWriter, content: RasterContent) -> None:
    bands = content.bands
    out.update_tags(**{key: value for key, value in content.tags.items() if key not in ("bidx", "ns")})
    out.scales, out.offsets = [band.scale for band in bands], [band.offset for band in bands]
    for index, band in enumerate(bands, 1):
        out.set_band_description(index, band.name or "")
        out.set_band_unit(index, band.unit or "")
        out.update_tags(
            index, **{key: value for key, value in band.tags.items() if key not in ("bidx", "ns")}
        )
    if content.palette:
        out.write_colormap(1, content.palette)
    elif any(band.colour not in ("undefined", "gray") for band in bands):
        out.colorinterp = [ColorInterp[band.colour] for band in bands]
