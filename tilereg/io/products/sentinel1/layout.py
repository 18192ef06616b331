"""Finds the files of a Sentinel-1 product, as ESA delivers them or as a cloud archive holds them.

ESA calls a channel `s1a-iw-grd-vv-…-001`, and AWS and Planetary Computer call it `iw-vv`. Any other name will
do as well, since an annotation's header says what it is.
"""

import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from tilereg.errors import InputError
from tilereg.io.products.archive import Files, Folder, VirtualFolder, Zip, folder_of
from tilereg.io.products.common import TIFF_SUFFIXES
from tilereg.io.products.vsi import is_virtual

MANIFEST = "manifest.safe"
PRODUCT_NAME = re.compile(r"S1[A-Z]_\w\w_(RAW|OCN|ETA|GRD|SLC)")
CHANNEL_NAME = re.compile(
    r"(?:s1[a-z]-)?(?P<swath>iw\d?|ew\d?|s\d|wv\d?)-(?:grd-|slc-)?(?P<polarisation>[hv]{2})(?:-[\w-]+)?",
    re.IGNORECASE,
)
_ANNOTATION = re.compile(r"(?:(?P<root>(?:.*/)?)annotation/)?(?P<stem>[^/]+)\.xml", re.IGNORECASE)
_HEADER = re.compile(rb"<product[\s>].*?<adsHeader>.*?<polarisation>\s*([HV]{2})", re.DOTALL)
_HEADER_BYTES = 4096


@dataclass(frozen=True)
class Channel:
    """The files of one polarisation."""

    files: Files
    root: str
    """The product's folder among the files, with a slash at its end, or nothing."""
    annotation: str
    polarisation: str

    @property
    def stem(self) -> str:
        return PurePosixPath(self.annotation).stem

    @property
    def product_name(self) -> str:
        name = PurePosixPath(self.root or self.files.name).name
        return re.sub(r"(\.SAFE)?(\.zip)?$", "", name, flags=re.IGNORECASE)

    def measurement(self) -> str | None:
        """The image's path for GDAL, if it is there."""
        folder = "measurement/" if self._has_subfolders else ""
        names = (f"{self.root}{folder}{self.stem}{suffix}" for suffix in (".tiff", ".tif"))
        return next((self.files.gdal_path(name) for name in names if self.files.exists(name)), None)

    def table(self, kind: str) -> str:
        """Where the "calibration" or the "noise" table belongs."""
        folder = "annotation/calibration/" if self._has_subfolders else ""
        return f"{self.root}{folder}{kind}-{self.stem}.xml"

    @property
    def _has_subfolders(self) -> bool:
        return "/" in self.annotation


def named_channel(location: str) -> Channel | None:
    """The channel whose image or annotation a location names. None if it names neither, or has no annotation."""
    parent, name = folder_of(location)
    path = PurePosixPath(name)
    if path.suffix.lower() not in (*TIFF_SUFFIXES, ".xml"):
        return None
    places = [(parent, f"{path.stem}.xml")]
    if parent.name.lower() in ("measurement", "annotation"):
        places.insert(0, (parent.parent, f"annotation/{path.stem}.xml"))
    elif is_virtual(location) and not CHANNEL_NAME.fullmatch(path.stem):
        return None  # An ordinary image at a URL must cost no further request.
    found = (_channel(files, "", annotation) for files, annotation in places if files.exists(annotation))
    return next(filter(None, found), None)


def product_files(location: str) -> Files | None:
    """The files of what may be a whole product: a folder, a zip, or the folder of a manifest."""
    parent, name = folder_of(location)
    if name.lower() == MANIFEST:
        return parent
    if isinstance(parent, VirtualFolder):
        if name.lower().endswith(".zip"):
            is_file = not location.startswith("/vsizip") and parent.exists(name)
            return parent.archive(name) if is_file else None
        is_product = PRODUCT_NAME.match(name) and PurePosixPath(name).suffix.lower() in ("", ".safe")
        return parent.child(name) if is_product else None
    path = Path(location)
    if path.is_dir():
        return Folder(path)
    return Zip(path) if path.suffix.lower() == ".zip" else None


def channels_in(files: Files) -> dict[str, Channel]:
    """Each polarisation that has an annotation."""
    names = files.names()
    if names is None:
        names = [name for name in _annotations_in_manifest(files) if files.exists(name)]
    channels = []
    for match in filter(None, map(_ANNOTATION.fullmatch, names)):
        if match["root"] is not None or CHANNEL_NAME.fullmatch(match["stem"]):
            channels.append(_channel(files, match["root"] or "", match.string))
    found = list(filter(None, channels))
    by_polarisation = {channel.polarisation: channel for channel in found}
    # Only a TOPS SLC has several annotations to a polarisation, and it keeps them in a folder.
    loose = [channel for channel in found if "/" not in channel.annotation]
    if len({channel.root for channel in found}) > 1 or len(loose) > len(by_polarisation):
        raise InputError(
            f"{files.describe()} holds several Sentinel-1 products. Unpack it, and name one of them."
        )
    return by_polarisation


def listed_polarisations(channel: Channel) -> set[str]:
    """The polarisations that the product's manifest lists, if it has one."""
    name = channel.root + MANIFEST
    if not channel.files.exists(name):
        return set()
    listed = channel.files.xml(name).element.iter("transmitterReceiverPolarisation")
    return {(element.text or "").strip() for element in listed}


def _annotations_in_manifest(files: Files) -> list[str]:
    """Where a folder that cannot be listed may have its annotations. Archives keep ESA's names in the manifest."""
    names = []
    for element in files.xml(MANIFEST).element.iter("fileLocation"):
        path = PurePosixPath(element.get("href", ""))
        if str(path.parent) == "annotation" and (match := CHANNEL_NAME.fullmatch(path.stem)):
            names += [str(path), f"annotation/{match['swath']}-{match['polarisation']}.xml"]
    return names


def _channel(files: Files, root: str, annotation: str) -> Channel | None:
    """None if the XML is no Sentinel-1 annotation. One that is named as such is taken for one, even if damaged."""
    if named := CHANNEL_NAME.fullmatch(PurePosixPath(annotation).stem):
        return Channel(files, root, annotation, named["polarisation"].upper())
    header = _HEADER.search(files.read_start(annotation, _HEADER_BYTES).replace(b"\0", b""))
    return Channel(files, root, annotation, header[1].decode()) if header else None
