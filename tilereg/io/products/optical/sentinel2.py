"""Sentinel-2 products of Level 1C and 2A, in the SAFE layout that has one tile."""

import re

import numpy as np
import shapely

from tilereg.errors import InputError
from tilereg.io.masks.mask import RasterLayer
from tilereg.io.products.archive import Files
from tilereg.io.products.optical.product import Clouds, OpticalProduct
from tilereg.io.products.safe_xml import Node
from tilereg.io.raster.band_files import BandFile
from tilereg.io.raster.file import RasterFile

METADATA = r"MTD_MSIL(1C|2A)\.xml"

# In the order of the metadata's band ids, with STAC's common names.
_SPECTRAL = {
    "B01": "coastal",
    "B02": "blue",
    "B03": "green",
    "B04": "red",
    "B05": "rededge071",
    "B06": "rededge075",
    "B07": "rededge078",
    "B08": "nir",
    "B8A": "nir08",
    "B09": "nir09",
    "B10": "cirrus",
    "B11": "swir16",
    "B12": "swir22",
}
_MATCHED = "B02", "B03", "B04", "B08"  # Those of 10 m.
_ORDER = *_SPECTRAL, "AOT", "WVP", "SCL"
_IMAGE = re.compile(
    rf"(?P<granule>GRANULE/[^/]+)/IMG_DATA/(R\d+m/)?\w+_(?P<band>{'|'.join(_ORDER)})(_(?P<metres>\d+)m)?\.(jp2|tif)"
)
_CLASSES = (
    "no_data saturated_or_defective dark_area cloud_shadow vegetation not_vegetated water unclassified "
    "cloud_medium_probability cloud_high_probability thin_cirrus snow_or_ice"
)
CLOUD_CLASSES = 3, 8, 9  # The ground shows through thin cirrus.
_REFLECTANCE_STEPS = 10_000
_ATMOSPHERE_STEPS = 1000
_TAGS = "PRODUCT_URI", "PRODUCT_TYPE", "PRODUCT_START_TIME", "PROCESSING_BASELINE", "SPACECRAFT_NAME"


def find_metadata(files: Files, names: list[str]) -> str | None:
    found = [name for name in names if re.fullmatch(f"(.*/)?{METADATA}", name, re.IGNORECASE)]
    if len(found) > 1:
        raise InputError(f"{files.describe()} holds several Sentinel-2 products; name one of them")
    if not found and re.match(r"S2[A-Z]_(OPER_PRD_)?MSIL\w+(\.SAFE|\.zip|\.SAFE\.zip)$", files.name):
        raise InputError(
            f"{files.describe()} has no MTD_MSIL1C.xml or MTD_MSIL2A.xml, so it is incomplete, or in the layout "
            "of before December 2016"
        )
    return found[0] if found else None


def read(files: Files, metadata_name: str) -> OpticalProduct:
    """Each band is taken at its finest resolution. The true-colour picture is a copy of three, and is not read."""
    root, metadata = metadata_name[: metadata_name.rfind("/") + 1], files.xml(metadata_name)
    listed = [f"{(one.text or '').strip()}.jp2" for one in metadata.element.iter("IMAGE_FILE")]
    names = files.names() or [root + name for name in listed if files.exists(root + name)]
    images = [found for name in names if (found := _IMAGE.fullmatch(name.removeprefix(root)))]
    if not images:
        raise InputError(f"{files.describe()} is incomplete: it has no band in GRANULE/*/IMG_DATA")
    if len({image["granule"] for image in images}) > 1:
        raise InputError(f"{files.describe()} holds several tiles; name the band files of one")
    images.sort(key=lambda image: -int(image["metres"] or 0))
    finest = {image["band"]: files.gdal_path(root + image.string) for image in images}
    return OpticalProduct(
        description=f"Sentinel-2 Level-{metadata_name[-6:-4].upper()}",
        files=[_band_file(band, finest[band], metadata) for band in _ORDER if band in finest],
        tags={key: value for key in _TAGS if (value := metadata.text(f".//{key}", "-")) != "-"},
        clouds=_clouds(files, f"{root}{images[0]['granule']}/QI_DATA/", finest.get("SCL")),
        absent={found["band"] for name in listed if (found := _IMAGE.fullmatch(name))} - finest.keys(),
    )


def _band_file(band: str, location: str, metadata: Node) -> BandFile:
    if band == "SCL":
        flags = {"flag_values": " ".join(map(str, range(len(_CLASSES.split())))), "flag_meanings": _CLASSES}
        return BandFile(location, band, nodata=0, categorical=True, tags=flags)
    if band not in _SPECTRAL:
        steps = _steps(metadata, [f"{band}_QUANTIFICATION_VALUE"], _ATMOSPHERE_STEPS)
        return BandFile(
            location, band, 1 / steps, nodata=0, unit="cm" if band == "WVP" else None, matched=False
        )
    number, tags = list(_SPECTRAL).index(band), {"common_name": _SPECTRAL[band]}
    steps = _steps(metadata, ["BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE"], _REFLECTANCE_STEPS)
    # Since processing baseline 04.00, a number has been added to every value.
    added = _first_number(metadata, [f"{kind}_ADD_OFFSET[@band_id='{number}']" for kind in ("BOA", "RADIO")])
    if wavelength := _first_number(
        metadata, [f"Spectral_Information[@bandId='{number}']/Wavelength/CENTRAL"]
    ):
        tags |= {"wavelength": str(wavelength), "wavelength_units": "nm"}
    return BandFile(
        location, band, 1 / steps, (added or 0) / steps, nodata=0, matched=band in _MATCHED, tags=tags
    )


def _first_number(metadata: Node, paths: list[str]) -> float | None:
    found = (f".//{path}" for path in paths if metadata.element.find(f".//{path}") is not None)
    return next(map(metadata.number, found), None)


def _steps(metadata: Node, paths: list[str], usual: int) -> float:
    """How many stored values make one physical unit."""
    return _first_number(metadata, paths) or usual


def _clouds(files: Files, quality_folder: str, classes: str | None) -> Clouds | None:
    """Level 1C maps its opaque clouds in a raster's first band, or before baseline 04.00 as polygons."""
    if classes:
        return Clouds(
            "SCL", RasterLayer(RasterFile(classes, f"the SCL of {files.describe()}"), CLOUD_CLASSES)
        )
    if files.exists(name := f"{quality_folder}MSK_CLASSI_B00.jp2"):
        return Clouds("MSK_CLASSI", RasterLayer(RasterFile(files.gdal_path(name), files.describe(name))))
    if files.exists(name := f"{quality_folder}MSK_CLOUDS_B00.gml"):
        return Clouds("MSK_CLOUDS", _opaque_polygons(files.xml(name)))
    return None


def _opaque_polygons(mask: Node) -> np.ndarray:
    polygons = []
    for element in mask.element.iter("MaskFeature"):
        feature = Node(element, mask.source)
        if feature.text("maskType") == "OPAQUE":
            with mask.translate_errors():
                rings = [
                    np.reshape(ring.numbers("posList"), (-1, 2)) for ring in feature.children(".//LinearRing")
                ]
                polygons.append(shapely.make_valid(shapely.Polygon(rings[0], rings[1:])))
    return np.array(polygons, object)
