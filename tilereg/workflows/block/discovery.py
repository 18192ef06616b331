"""Finds the files that a job's paths, patterns, URLs and catalogues name. It opens no raster."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.stac.catalogue import Entry, read_catalogue, require_pystac
from tilereg.urls import redacted
from tilereg.workflows.block import files
from tilereg.workflows.block.settings import Job

log = logging.getLogger(__name__)

MOST_SCENES = 20_000
_WILD = re.compile(r"[*?\[]")
_SIDECARS = (
    ".aux.xml",
    ".ovr",
    ".msk",
    ".prj",
    ".tfw",
    ".j2w",
    ".pgw",
    ".jgw",
    ".wld",
    ".rpb",
    "_rpc.txt",
    ".imd",
)


def find_references(job: Job) -> list[Entry]:
    found = _listed(job, "reference", set())
    if not found:
        raise InputError(
            f"setting reference: no file matches {', '.join(map(redacted, job.settings.reference))}"
        )
    if problem := next((entry.problem for entry in found if entry.problem), None):
        raise InputError(problem)
    return found


def find_scenes(job: Job, references: list[Entry]) -> list[Entry]:
    """In the job's order, and by name within a pattern. A pattern passes over the job's other inputs."""
    settings = job.settings
    others = [*(entry.location for entry in references), *settings.reference_mask, *settings.moving_mask]
    others += filter(None, (settings.geoid, settings.aoi, *settings.dem))
    others += (path for pattern in settings.dem for path in glob.glob(pattern))  # noqa: PTH207
    return _listed(job, "scenes", set(map(os.path.realpath, others)))


def _listed(job: Job, setting: str, passed_over: set[str]) -> list[Entry]:
    found: dict[object, Entry] = {}
    for pattern in getattr(job.settings, setting):
        for entry in _entries(job, pattern, setting, passed_over):
            found.setdefault((os.path.realpath(entry.location), entry.problem), entry)
            if len(found) > MOST_SCENES:
                raise InputError(
                    f"setting {setting}: it names more than {MOST_SCENES:,} files, which is the limit"
                )
    return list(found.values())


def _entries(job: Job, pattern: str, setting: str, passed_over: set[str]) -> Iterator[Entry]:
    remote = "://" in pattern or pattern.startswith("/vsi")
    location = pattern if remote else os.path.normpath(job.folder / Path(pattern).expanduser())
    if remote or os.path.lexists(location) or not _WILD.search(pattern):
        yield from _read(job, location, setting)
        return
    for path in _matches(job, Path(pattern).expanduser(), setting):
        if os.path.realpath(path) not in passed_over:
            if _is_stac(path):
                require_pystac(path)
            try:
                yield from _read(job, path, setting)
            except InputError as error:  # It has arrived like any scene, and may be half copied like one.
                yield Entry(path, problem=str(error))


def _read(job: Job, location: str, setting: str) -> Iterable[Entry]:
    if not _is_stac(location):
        return [Entry(location)]
    return read_catalogue(location, job.settings.asset if setting == "scenes" else None)


def _is_stac(location: str) -> bool:
    return (
        (location.partition("?")[0] if "://" in location else location)
        .lower()
        .endswith((".json", ".geojson"))
    )


def _matches(job: Job, pattern: Path, setting: str) -> list[str]:
    folder = job.folder.joinpath(*takewhile(lambda part: not _WILD.search(part), pattern.parts))
    if not folder.is_dir():
        # A drive that is not mounted must not empty the mosaic.
        raise InputError(f"setting {setting}: the folder {folder} does not exist")
    names = glob.iglob(str(pattern), root_dir=job.folder, recursive=True)  # noqa: PTH207
    paths = (os.path.normpath(job.folder / name) for name in names if not name.lower().endswith(_SIDECARS))
    output = job.output.resolve()
    # Twice the limit leaves room for the files that are passed over.
    found = sorted(islice((path for path in paths if not files.is_own(output, path)), 2 * MOST_SCENES + 1))
    if not found:
        log.warning("no file matches %s", pattern)
    return found
