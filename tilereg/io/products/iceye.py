"""ICEYE GRD products: an XML annotation, and a TIFF of the same name."""

from pathlib import Path

from tilereg.errors import InputError
from tilereg.geometry.sensors.orbit import Orbit
from tilereg.geometry.sensors.range_axis import GroundRange
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.io.products import common
from tilereg.io.products.archive import files_in
from tilereg.io.products.common import TIFF_SUFFIXES, Product
from tilereg.io.products.safe_xml import Node, read_xml

_HEADER_BYTES = 4096


def read(path: Path, polarisation: str | None) -> list[Product]:
    """Read a product's XML, the TIFF beside it, or the folder that holds them."""
    if path.suffix.lower() == ".h5" and path.name.upper().startswith("ICEYE"):
        raise InputError(f"{path} is an ICEYE SLC, which is not supported. Use the GRD product.")
    metadata = _find_metadata(path)
    if metadata is None:
        return []
    annotation = read_xml(metadata)
    level = annotation.text("product_level").upper()
    if level != "GRD":
        raise InputError(f"{path} is an ICEYE {level}, which is not supported. Use the GRD product.")
    orientation = annotation.text("data_orientation", "native")
    if orientation.lower() != "native":
        raise InputError(
            f"{path} is an ICEYE GRD in the orientation {orientation!r}, which is not supported. "
            "Move the TIFF away from its XML to use the RPC in its tags."
        )

    (chosen,) = common.choose_polarisations(
        str(path), polarisation, [annotation.text("polarization").upper()]
    )
    with annotation.translate_errors():
        sensor = _sensor(annotation)
    ground_m = annotation.number("avg_scene_height")
    image = path if path.suffix.lower() in TIFF_SUFFIXES else _with_suffix(metadata, TIFF_SUFFIXES)
    raster = str(image) if image else None
    common.check_geometry(annotation, sensor, ground_m, raster)
    mode = annotation.text("acquisition_mode")
    product = Product(
        name=metadata.stem,
        description=f"ICEYE {mode} GRD, {chosen}, {sensor.look_side}-looking",
        polarisation=chosen,
        sensor=sensor,
        width=sensor.width,
        height=sensor.height,
        raster=raster,
        height_range_m=common.widen_heights(ground_m, ground_m),
        typical_height_m=ground_m,
        start_time=str(annotation.time("zerodoppler_start_utc")),
    )
    return [product]


def _sensor(annotation: Node) -> RangeDoppler:
    start = annotation.time("zerodoppler_start_utc")
    width, height = annotation.count("number_of_range_samples"), annotation.count("number_of_azimuth_samples")
    interval_s, side = annotation.number("azimuth_time_interval"), annotation.text("look_side").lower()
    if side not in ("left", "right"):
        raise annotation.damaged(f"<look_side> is {side[:40]!r}, not left or right")
    vectors = "Orbit_State_Vectors/orbit_vector"
    states = annotation.table(vectors, "posX", "posY", "posZ", "velX", "velY", "velZ")
    orbit = Orbit.fit(annotation.seconds_since(start, vectors, "time"), states, height * interval_s)
    axis = GroundRange.from_ground_to_slant(
        annotation.number("range_spacing"),
        width,
        annotation.number("GRSR_Coefficients/ground_range_origin"),
        annotation.table("GRSR_Coefficients/coefficient", "value")[:, 0],
    )
    return RangeDoppler(width, height, interval_s, "left" if side == "left" else "right", orbit, axis)


def _find_metadata(path: Path) -> Path | None:
    if path.is_dir():
        found = [file for file in files_in(path) if _is_annotation(file)]
        # A delivery has the SLC beside the GRD.
        found = [file for file in found if "GRD" in file.name.upper()] or found
        if len(found) > 1:
            raise InputError(f"{path} holds several ICEYE products. Name the XML of one of them.")
        return found[0] if found else None
    candidate = _with_suffix(path, (".xml",)) if path.suffix.lower() in TIFF_SUFFIXES else path
    return candidate if candidate and _is_annotation(candidate) else None


def _with_suffix(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    candidates = (path.with_suffix(spelt) for suffix in suffixes for spelt in (suffix, suffix.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _is_annotation(path: Path) -> bool:
    """Tell without parsing, so that other XML beside an ordinary image costs nothing and cannot fail."""
    if path.suffix.lower() != ".xml" or path.name.lower().endswith(".aux.xml") or not path.is_file():
        return False
    if path.name.upper().startswith("ICEYE") and ("_GRD_" in path.name or "_SLC_" in path.name):
        return True
    try:
        with path.open("rb") as file:
            return b"<Orbit_State_Vectors" in file.read(_HEADER_BYTES).replace(b"\0", b"")
    except OSError:
        return False
