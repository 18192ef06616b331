"""Opens the references and the scenes. No pixel is read."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import pyproj
import shapely

from tilereg.errors import InputError
from tilereg.geometry.base import reproject
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import ground_grid
from tilereg.io.masks.masking import with_masks, within_area
from tilereg.io.raster.scene import Scene, open_scene
from tilereg.io.results.store import key_of
from tilereg.io.stac.catalogue import Entry
from tilereg.models.mapping import Mapping
from tilereg.urls import redacted
from tilereg.workflows.block import discovery, files
from tilereg.workflows.block.footprints import area_of_interest, footprint, nominal_mapping
from tilereg.workflows.block.settings import Job
from tilereg.workflows.pair.job import terrain_of

_LONGEST_NAME = 80
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)(?:[T_]?(\d\d)(\d\d)(\d\d))?(?!\d)")


@dataclass(frozen=True)
class Listed:
    """A file that the job names."""

    entry: Entry
    name: str
    """Unique, and safe as a folder's."""

    @property
    def source(self) -> str:
        return redacted(self.entry.location)


@dataclass(frozen=True)
class Opened(Listed):
    scene: Scene
    stamp: str
    """Changes when the file does."""
    acquired: datetime
    nominal: Mapping
    """From the reference's lattice."""
    outline: shapely.Polygon


@dataclass(frozen=True)
class Skipped(Listed):
    status: str
    reason: str

    @classmethod
    def of(cls, listed: Listed, status: str, reason: object) -> "Skipped":
        return cls(listed.entry, listed.name, status, str(reason))


class Inputs:
    def __init__(self, job: Job) -> None:
        self.job, self._settings = job, job.settings
        self._terrain = terrain_of(job.settings)
        references = discovery.find_references(job)
        self.listed = _named(discovery.find_scenes(job, references))
        self.reference_geometry = first = self._placed(references[0], "reference").geometry
        self.lattice = first if isinstance(first, Grid) else ground_grid(first)
        """The first reference's pixels, which run on beyond its edges."""
        opened = [self._open(listed, "reference") for listed in _named(references)]
        self.area = area_of_interest(self.lattice, job.settings)
        self.references = [self._confined(one) for one in opened if self._is_of_interest(one)]
        self.scenes = [self.scene(listed) for listed in self.listed]

    @property
    def key(self) -> str:
        """Changes with anything that the mosaic depends on."""
        parts = [
            (one.name, one.source, *((one.stamp, one.acquired) if isinstance(one, Opened) else (one.reason,)))
            for one in (*self.references, *self.scenes)
        ]
        return key_of(
            redacted(
                self._settings.model_dump(exclude_unset=True, exclude={"reference", "scenes", "output"})
            ),
            len(self.references),
            parts,
            self.area and self.area.wkb_hex,
        )

    def scene(self, listed: Listed) -> Opened | Skipped:
        try:
            opened = self._open(listed, "moving")
        except InputError as error:
            return Skipped.of(listed, "unreadable", error)
        return (
            opened
            if self._is_of_interest(opened)
            else Skipped.of(listed, "outside", "it lies outside the area of interest")
        )

    def has_changed(self, opened: Opened) -> bool:
        now = self.scene(opened)
        return not isinstance(now, Opened) or now.stamp != opened.stamp

    def _is_of_interest(self, one: Opened) -> bool:
        return self.area is None or (one.outline & self.area).area > 0

    def _confined(self, reference: Opened) -> Opened:
        settings, bounds = self._settings, self._settings.aoi_bounds
        if bounds and self.area and reference.scene.geometry.crs != self.lattice.crs:
            # The bounds are in the first reference's CRS.
            outline = self.lattice.to_ground(shapely.get_coordinates(self.area))
            bounds = shapely.MultiPoint(
                reproject(outline, self.lattice.crs, reference.scene.geometry.crs)
            ).bounds
        scene = within_area(reference.scene, settings.aoi, bounds)
        return replace(reference, scene=scene, stamp=key_of(reference.stamp, scene.fingerprint))

    def _open(self, listed: Listed, role: str) -> Opened:
        location = listed.entry.location
        try:
            scene = self._placed(listed.entry, role)
            nominal = nominal_mapping(self.lattice, scene)
            stamp = key_of(scene.fingerprint, scene.content.nodata)
            acquired = listed.entry.acquired or _acquired(location)
        except (OSError, pyproj.exceptions.ProjError) as error:
            raise InputError(
                redacted(f"{location} cannot be used: {getattr(error, 'strerror', None) or error}")
            ) from None
        return Opened(listed.entry, listed.name, scene, stamp, acquired, nominal, footprint(nominal))

    def _placed(self, entry: Entry, role: str) -> Scene:
        if entry.problem:
            raise InputError(entry.problem)
        if files.is_own(self.job.output.resolve(), entry.location):
            raise InputError(f"{entry.location} is part of this job's output, so it cannot be an input")
        nodata, band = (getattr(self._settings, f"{role}_{name}") for name in ("nodata", "band"))
        scene = open_scene(entry.location, role, self._settings.polarisation)
        scene = scene.with_nodata(nodata, f"{role}_nodata").over(self._terrain)
        scene.band_indexes(band, f"{role}_band")
        if scene.geometry.crs is None:
            raise InputError(
                f"{scene.name} is a raw scene, so it needs the ground's height: set dem or height"
                if scene.unplaced
                else f"{scene.name} has no CRS, so it has no place in a mosaic"
            )
        return with_masks(scene, getattr(self._settings, f"{role}_mask"), one_of_many=True)


def _named(entries: Sequence[Entry]) -> list[Listed]:
    """A name that several files would share, even in another letter case, gets a hash of each one's place."""
    stems = [
        re.sub(r"[^A-Za-z0-9_.-]+", "_", entry.label or _stem(entry.location))[:_LONGEST_NAME].strip("._-")
        or "scene"
        for entry in entries
    ]
    counts, taken, named = Counter(stem.lower() for stem in stems), set(), []
    for entry, stem in zip(entries, stems, strict=True):
        name, digest = stem, redacted(entry.location)
        while name.lower() in taken or counts[name.lower()] > (name == stem):
            digest = hashlib.sha256(digest.encode(errors="replace")).hexdigest()
            name = f"{stem}-{digest[:8]}"
        taken.add(name.lower())
        named.append(Listed(entry, name))
    return named


def _stem(location: str) -> str:
    return Path(location.partition("?")[0] if "://" in location else location).stem


def _acquired(location: str) -> datetime:
    """A date in the file's name, or else the time at which it was written."""
    for found in _DATE.finditer(_stem(location)):
        with suppress(ValueError):
            year, month, day, hour, minute, second = map(int, found.groups("0"))
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    with suppress(OSError, ValueError, OverflowError):
        return datetime.fromtimestamp(Path(location).stat().st_mtime, UTC)
    return datetime.fromtimestamp(0, UTC)
