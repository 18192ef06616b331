"""Finds the files that a job's paths, patterns, URLs and catalogues name. It opens no raster."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.stac.catalogue import CatalogueEntry, read_catalogue, require_pystac
from tilereg.urls import redacted, without_query
from tilereg.workflows.block import files
from tilereg.workflows.block.clouds import cloud_mask_location
from tilereg.workflows.block.settings import MosaicSettings

log = logging.getLogger(__name__)

MOST_SCENES = 20_000
_WILD = re.compile(r"[*?\[]")
_WORLD_FILES = ".tfw", ".j2w", ".pgw", ".jgw", ".wld"
_SIDECARS = ".aux.xml", ".ovr", ".msk", ".prj", ".rpb", "_rpc.txt", ".imd", *_WORLD_FILES


def find_references(settings: MosaicSettings) -> list[CatalogueEntry]:
    found = _find(settings, "reference", set())
    if not found:
        raise InputError(f"setting reference: no file matches {', '.join(map(redacted, settings.reference))}")
    if problem := next((entry.problem for entry in found if entry.problem), None):
        raise InputError(problem)
    return found


def find_scenes(settings: MosaicSettings, references: list[CatalogueEntry]) -> list[CatalogueEntry]:
    """In the job's order, and by name within a pattern. A pattern passes over the job's other inputs."""
    others = [*(entry.location for entry in references), *settings.reference_mask, *settings.moving_mask]
    others += filter(None, (settings.geoid, settings.aoi, *settings.dem))
    others += (path for pattern in settings.dem for path in glob.glob(pattern))  # noqa: PTH207
    found = _find(settings, "scenes", set(map(os.path.realpath, others)))
    masks = {mask for entry in found if (mask := cloud_mask_location(entry, settings)) != entry.location}
    return [entry for entry in found if entry.location not in masks]


def _find(settings: MosaicSettings, setting: str, passed_over: set[str]) -> list[CatalogueEntry]:
    found: dict[object, CatalogueEntry] = {}
    for pattern in getattr(settings, setting):
        for entry in _entries(settings, pattern, setting, passed_over):
            found.setdefault((os.path.realpath(entry.location), entry.problem), entry)
            if len(found) > MOST_SCENES:
                raise InputError(
                    f"setting {setting}: it names more than {MOST_SCENES:,} files, which is the limit"
                )
    return list(found.values())


def _entries(
    settings: MosaicSettings, pattern: str, setting: str, passed_over: set[str]
) -> Iterator[CatalogueEntry]:
    remote = "://" in pattern or pattern.startswith("/vsi")
    location = pattern if remote else os.path.normpath(settings.folder / Path(pattern).expanduser())
    if remote or os.path.lexists(location) or not _WILD.search(pattern):
        yield from _read(settings, location, setting)
        return
    for path in _glob(settings, Path(pattern).expanduser(), setting):
        if os.path.realpath(path) not in passed_over:
            if _is_stac(path):
                require_pystac(path)
            try:
                yield from _read(settings, path, setting)
            except InputError as error:  # It has arrived like any scene, and may be half copied like one.
                yield CatalogueEntry(path, problem=str(error))


def _read(settings: MosaicSettings, location: str, setting: str) -> Iterable[CatalogueEntry]:
    if not _is_stac(location):
        return [CatalogueEntry(location)]
    return read_catalogue(location, settings.asset if setting == "scenes" else None)


def _is_stac(location: str) -> bool:
    return without_query(location).lower().endswith((".json", ".geojson"))


def _glob(settings: MosaicSettings, pattern: Path, setting: str) -> list[str]:
    folder = settings.folder.joinpath(*takewhile(lambda part: not _WILD.search(part), pattern.parts))
    if not folder.is_dir():
        # A drive that is not mounted must not empty the mosaic.
        raise InputError(f"setting {setting}: the folder {folder} does not exist")
    names = glob.iglob(str(pattern), root_dir=settings.folder, recursive=True)  # noqa: PTH207
    paths = (
        os.path.normpath(settings.folder / name) for name in names if not name.lower().endswith(_SIDECARS)
    )
    output = settings.output_folder.resolve()
    # Twice the limit leaves room for the files that are passed over.
    found = sorted(islice((path for path in paths if not files.is_own(output, path)), 2 * MOST_SCENES + 1))
    if not found:
        log.warning("no file matches %s", pattern)
    return found
