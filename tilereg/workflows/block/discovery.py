"""Finds the files that a job's paths, patterns, URLs and catalogues name. It opens no raster."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice, takewhile
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.stac.entries import Box, CatalogueEntry, Selection, is_stac
from tilereg.urls import redacted, without_file_scheme
from tilereg.workflows.block import files
from tilereg.workflows.block.clouds import cloud_mask_location
from tilereg.workflows.block.settings import MosaicSettings

log = logging.getLogger(__name__)

MOST_SCENES = 20_000
_WILD = re.compile(r"[*?\[]")
_WORLD_FILES = ".tfw", ".j2w", ".pgw", ".jgw", ".wld"
_SIDECARS = ".aux.xml", ".ovr", ".msk", ".prj", ".hdr", ".rpb", "_rpc.txt", ".imd", *_WORLD_FILES


@dataclass(frozen=True)
class Found:
    entries: list[CatalogueEntry]
    empty_sources: list[str]
    """The job's patterns and catalogues that yield nothing, without their credentials."""


def find_references(settings: MosaicSettings) -> Found:
    selection = Selection(settings.reference_asset, "reference_asset", settings.polarisation)
    found = _find(settings, "reference", selection, set())
    if settings.reference and not found.entries:
        raise InputError(f"setting reference: no file matches {', '.join(found.empty_sources)}")
    if problem := next((entry.problem for entry in found.entries if entry.problem), None):
        raise InputError(problem)
    if settings.reference_asset and not any(entry.assets for entry in found.entries):
        raise InputError("setting reference_asset: no reference is a STAC item")
    return found


def find_scenes(
    settings: MosaicSettings, references: list[CatalogueEntry], area: Box | None, reference_area: Box | None
) -> Found:
    """In the job's order, and by name within a pattern. A pattern passes over the job's other inputs.

    An API is searched within the job's `area`, or else within that of the references.
    """
    others = [*(entry.location for entry in references), *settings.reference_mask, *settings.moving_mask]
    others += filter(None, (settings.geoid, settings.aoi, *settings.dem))
    others += (path for pattern in settings.dem for path in glob.glob(pattern))  # noqa: PTH207
    selection = Selection(
        assets=settings.asset,
        polarisation=settings.polarisation,
        cloud_asset=None if "{" in (settings.cloud_mask or "") else settings.cloud_mask,
        collections=settings.collections,
        dates=settings.dates,
        area=area,
        default_area=reference_area,
    )
    found = _find(settings, "scenes", selection, set(map(os.path.realpath, others)))
    if settings.collections and not found.empty_sources and not any(one.label for one in found.entries):
        raise InputError("setting collections: no scene comes from STAC")
    masks = {mask for one in found.entries if (mask := cloud_mask_location(one, settings)) != one.location}
    return Found([entry for entry in found.entries if entry.location not in masks], found.empty_sources)


def searched_folder(settings: MosaicSettings, pattern: str) -> Path:
    """The part of a pattern that comes before any wildcard."""
    parts = Path(without_file_scheme(pattern)).expanduser().parts
    return Path(
        os.path.normpath(settings.folder.joinpath(*takewhile(lambda part: not _WILD.search(part), parts)))
    )


def _find(settings: MosaicSettings, setting: str, selection: Selection, passed_over: set[str]) -> Found:
    found: dict[object, CatalogueEntry] = {}
    empty_sources = []
    for source in getattr(settings, setting):
        entry = None
        for entry in _entries(settings, without_file_scheme(source), setting, selection, passed_over):
            # An API signs an item's URL anew in each answer.
            place = (entry.label, redacted(entry.location)) if "?" in entry.location and entry.label else None
            found.setdefault((place or os.path.realpath(entry.location), entry.problem), entry)
            if len(found) > MOST_SCENES:
                raise InputError(
                    f"setting {setting}: it names more than {MOST_SCENES:,} files, which is the limit"
                )
        if entry is None:
            empty_sources.append(redacted(source))
            log.warning("setting %s: nothing was found at %s", setting, redacted(source))
    return Found(list(found.values()), empty_sources)


def _entries(
    settings: MosaicSettings, pattern: str, setting: str, selection: Selection, passed_over: set[str]
) -> Iterator[CatalogueEntry]:
    remote = "://" in pattern or pattern.startswith("/vsi")
    location = pattern if remote else os.path.normpath(settings.folder / Path(pattern).expanduser())
    if remote or os.path.lexists(location) or not _WILD.search(pattern):
        yield from _read(location, selection)
        return
    for path in _glob(settings, pattern, setting):
        if os.path.realpath(path) not in passed_over:
            entries = _read(path, selection)
            try:
                yield from entries
            except InputError as error:  # It has arrived like any scene, and may be half copied like one.
                yield CatalogueEntry(path, problem=str(error))


def _read(location: str, selection: Selection) -> Iterable[CatalogueEntry]:
    """A catalogue is read only as its entries are taken."""
    if not is_stac(location):
        return [CatalogueEntry(location)]
    if not (find_spec("pystac") and find_spec("pystac_client")):
        raise InputError(
            f'{location} is taken for STAC, which needs the stac extra: run pip install ".[stac]" in a clone'
        )
    from tilereg.io.stac.catalogue import read_catalogue

    return read_catalogue(location, selection)


def _glob(settings: MosaicSettings, pattern: str, setting: str) -> list[str]:
    if not (folder := searched_folder(settings, pattern)).is_dir():
        # A drive that is not mounted must not empty the mosaic.
        raise InputError(f"setting {setting}: the folder {folder} does not exist")
    names = glob.iglob(str(Path(pattern).expanduser()), root_dir=settings.folder, recursive=True)  # noqa: PTH207
    paths = (
        os.path.normpath(settings.folder / name) for name in names if not name.lower().endswith(_SIDECARS)
    )
    output = settings.output_folder.resolve()
    # Twice the limit leaves room for the files that are passed over.
    return sorted(islice((path for path in paths if not files.is_own(output, path)), 2 * MOST_SCENES + 1))
