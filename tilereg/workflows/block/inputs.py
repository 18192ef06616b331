"""Opens a block's references and scenes. No pixel is read."""

import hashlib
import logging
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import pyproj
import shapely

from tilereg.caching import cached_property
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry, reproject
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import ground_grid
from tilereg.io.masks.mask import Mask
from tilereg.io.masks.masking import within_area
from tilereg.io.raster.scene import Scene
from tilereg.io.results.mosaic_reports import SceneSummary
from tilereg.io.stac.entries import Box, CatalogueEntry
from tilereg.io.stac.scene import as_stated, open_assets
from tilereg.io.terrain.download import Progress
from tilereg.io.terrain.source import TerrainError, TerrainSource
from tilereg.io.times import SceneTime, TimeSource, time_of
from tilereg.models.mapping import Mapping
from tilereg.urls import redacted, without_query
from tilereg.version import __version__
from tilereg.workflows.block import discovery, files
from tilereg.workflows.block.clouds import is_radar, with_clouds
from tilereg.workflows.block.footprints import (
    DEGREES,
    area_of_interest,
    footprint,
    nominal_mapping,
    own_search_area,
    search_areas,
)
from tilereg.workflows.block.published import Published
from tilereg.workflows.block.settings import MosaicSettings
from tilereg.workflows.pair.job import Role, open_as_set, open_input
from tilereg.workflows.pair.unused import unused_settings

log = logging.getLogger(__name__)

_LONGEST_NAME = 80


@dataclass(frozen=True)
class ListedScene:
    """A file that the job names."""

    entry: CatalogueEntry
    name: str
    """Unique, and safe as a folder's."""

    @property
    def source(self) -> str:
        return redacted(self.entry.location)

    def skipped(self, status: str, reason: object) -> "SkippedScene":
        return SkippedScene(self.entry, self.name, status, str(reason))


@dataclass(frozen=True)
class SkippedScene(ListedScene):
    status: str
    reason: str


@dataclass(frozen=True)
class OpenScene(ListedScene):
    scene: Scene
    acquired: datetime
    nominal: Mapping
    """From the reference's lattice, by the scene's own georeferencing."""
    outline: shapely.Polygon
    """On that lattice."""
    acquired_from: TimeSource = "item"
    clouds: tuple[Mask, ...] = ()
    """Those of the scene's masks that keep pixels out of the output too."""

    @cached_property
    def stamp(self) -> str:
        """Changes when the file does, and with each release, which may read or match it differently."""
        return digest(__version__, self.scene.fingerprint, self.scene.content.nodata)


class BlockInputs:
    def __init__(
        self, settings: MosaicSettings, progress: Progress | None = None, offline: bool = False
    ) -> None:
        """`progress` is told of a DEM's downloads. `offline`, there are none."""
        self.settings, self._terrain = settings, TerrainSource.of(settings, progress, offline)
        self.published = Published.read(settings.output_folder)
        lattice = self._published_lattice()
        found_references = self._find_references()
        references = found_references.entries
        if references:
            first = self._open_entry(references[0], "reference").geometry
        else:
            found = self._find_scenes([], own_search_area(settings), None)
            first = lattice or self._leading_geometry(found.entries)
        self.lattice = lattice or (first if isinstance(first, Grid) else ground_grid(first))
        """The first reference's pixels, or else those of the leading scene. They run on beyond its edges."""
        self.reference_geometry = first if references else self.lattice
        opened = [self._open(listed, "reference") for listed in _with_unique_names(references)]
        self.area = None if first is DEGREES else area_of_interest(self.lattice, settings)
        if self._terrain and self.area:
            outline = self.lattice.to_ground(shapely.get_coordinates(self.area))
            self._terrain = self._terrain.within(outline, self.lattice.crs)
        self.references = [self._within_area(one) for one in opened if self._is_of_interest(one)]
        if references:
            areas = search_areas(self.lattice, self.area, [one.outline for one in opened], settings)
            found = self._find_scenes(references, *areas)
        self.listed = _with_unique_names(found.entries)
        self.empty_sources = found_references.empty_sources + found.empty_sources
        tried = [self.try_open(listed) for listed in self.listed]
        self.scenes = [one for one in tried if isinstance(one, OpenScene)]
        self.skipped = [one for one in tried if isinstance(one, SkippedScene)]
        self.unused = unused_settings(settings, [one.scene for one in (*self.references, *self.scenes)])

    @property
    def key(self) -> str:
        """Changes with anything that the result depends on."""
        apart = {"reference", "scenes", "output", "allow_removal"}
        settings = self.settings.model_dump(exclude_unset=True, exclude=apart)
        opened = [
            [(one.name, one.source, one.stamp, one.acquired, one.scene.content.bands) for one in group]
            for group in (self.references, self.scenes)
        ]
        skipped = [(one.name, one.source, one.reason) for one in self.skipped]
        return digest(redacted(settings), opened, skipped, self.area and self.area.wkb_hex)

    @property
    def removed(self) -> list[str]:
        """The names of the published scenes that the job no longer finds."""
        return [row.name for row in self.published.removed(self._summaries([]))]

    def check_nothing_is_lost(self, skipped: Sequence[SkippedScene]) -> None:
        """Raise InputError if a source that fails would take scenes out of the published result."""
        listed = self._summaries(skipped)
        self.published.check_nothing_is_lost(self.settings, listed, len(self.references), self.empty_sources)

    def _summaries(self, skipped: Sequence[SkippedScene]) -> list[SceneSummary]:
        rows = {
            one.name: SceneSummary(name=one.name, source=one.source, status="listed") for one in self.listed
        }
        for one in skipped:
            rows[one.name] = SceneSummary(
                name=one.name, source=one.source, status=one.status, reason=one.reason
            )
        return list(rows.values())

    def try_open(self, listed: ListedScene) -> OpenScene | SkippedScene:
        try:
            if listed.entry.acquired and (reason := self._why_not_in_dates(listed.entry.acquired, "item")):
                return listed.skipped("outside", reason)
            opened = self._open(listed, "moving")
            if reason := self._why_not_in_dates(opened.acquired, opened.acquired_from):
                return listed.skipped("outside", reason)
            if not self._is_of_interest(opened):
                return listed.skipped("outside", "it lies outside the area of interest")
            return self._with_clouds(opened)
        except TerrainError:
            raise
        except InputError as error:
            return listed.skipped("unreadable", error)

    def has_changed(self, opened: OpenScene) -> bool:
        now = self.try_open(opened)
        return not isinstance(now, OpenScene) or now.stamp != opened.stamp

    def check_unchanged(self, scenes: Sequence[OpenScene]) -> None:
        if changed := next(filter(self.has_changed, scenes), None):
            raise InputError(f"{changed.scene.name} changed during the run")

    def _published_lattice(self) -> Grid | None:
        """That of a published result which has to stay on it."""
        return None

    def _find_references(self) -> discovery.Found:
        return discovery.find_references(self.settings)

    def _find_scenes(self, references: list[CatalogueEntry], *areas: Box | None) -> discovery.Found:
        return discovery.find_scenes(self.settings, references, *areas)

    def _leading_geometry(self, entries: Sequence[CatalogueEntry]) -> Geometry:
        """That of the first optical scene that opens, or else of the first that does."""
        first = None
        for entry in entries:
            with suppress(InputError, OSError):
                scene = self._open_entry(entry, "moving")
                if not is_radar(scene):
                    return scene.geometry
                first = first or scene.geometry
        return first or DEGREES

    def _why_not_in_dates(self, time: datetime, source: TimeSource) -> str | None:
        """The time at which a file was written cannot say whether its scene is wanted."""
        if self.settings.dates is None:
            return None
        if source in ("file", "unknown"):
            raise InputError("the job sets dates, and its metadata, name and folder give no date")
        first, last = self.settings.dates
        if (first is None or first <= time) and (last is None or time <= last):
            return None
        return f"it was taken on {time:%Y-%m-%d}, outside the job's dates"

    def _with_clouds(self, opened: OpenScene) -> OpenScene:
        scene = with_clouds(opened.scene, opened.entry, self.settings)
        return replace(opened, scene=scene, clouds=scene.masks[len(opened.scene.masks) :])

    def _is_of_interest(self, opened: OpenScene) -> bool:
        return self.area is None or (opened.outline & self.area).area > 0

    def _within_area(self, reference: OpenScene) -> OpenScene:
        bounds, crs = self.settings.aoi_bounds, reference.scene.geometry.crs
        if bounds and self.area and crs != self.lattice.crs:
            # The bounds are in the first reference's CRS.
            outline = self.lattice.to_ground(shapely.get_coordinates(self.area))
            bounds = shapely.MultiPoint(reproject(outline, self.lattice.crs, crs)).bounds
        return replace(reference, scene=within_area(reference.scene, self.settings.aoi, bounds))

    def _open(self, listed: ListedScene, role: Role) -> OpenScene:
        location = listed.entry.location
        try:
            scene = self._open_entry(listed.entry, role)
            nominal = nominal_mapping(self.lattice, scene)
        except (OSError, pyproj.exceptions.ProjError) as error:
            raise InputError(
                f"{location} cannot be used: {getattr(error, 'strerror', None) or error}"
            ) from None
        if listed.entry.acquired:
            taken = SceneTime(listed.entry.acquired, "item")
        else:
            taken = time_of(scene, location, self.settings.folder)
        outline = footprint(nominal)
        return OpenScene(listed.entry, listed.name, scene, taken.time, nominal, outline, taken.source)

    def _open_entry(self, entry: CatalogueEntry, role: Role) -> Scene:
        if entry.problem:
            raise InputError(entry.problem)
        if files.is_own(self.settings.output_folder.resolve(), entry.location):
            raise InputError(f"{entry.location} is part of this job's output, so it cannot be an input")
        if len(entry.assets) > 1:
            return self._as_input(open_assets(entry), role)
        scene = open_as_set(entry.location, role, self.settings)
        return self._as_input(as_stated(scene, entry.assets[0]) if entry.assets else scene, role)

    def _as_input(self, scene: Scene, role: Role) -> Scene:
        return open_input(scene, role, self._settings_for(scene), self._terrain, one_of_many=True)

    def _settings_for(self, scene: Scene) -> MosaicSettings:
        return self.settings


def without(skipped: Sequence[SkippedScene], scenes: Sequence[OpenScene]) -> list[OpenScene]:
    names = {one.name for one in skipped}
    return [one for one in scenes if one.name not in names]


def _with_unique_names(entries: Sequence[CatalogueEntry]) -> list[ListedScene]:
    """A name that several files would share, even in another letter case, gets a hash of each one's place."""
    stems = [_safe_name(entry.label or _stem(entry.location)) for entry in entries]
    counts, taken, named = Counter(stem.lower() for stem in stems), set(), []
    for entry, stem in zip(entries, stems, strict=True):
        name, suffix = stem, redacted(entry.location)
        while name.lower() in taken or counts[name.lower()] > (name == stem):
            # Users see these names, so they do not come from `digest`, which may change.
            suffix = hashlib.sha256(suffix.encode(errors="replace")).hexdigest()
            name = f"{stem}-{suffix[:8]}"
        taken.add(name.lower())
        named.append(ListedScene(entry, name))
    return named


def _safe_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text)[:_LONGEST_NAME].strip("._-") or "scene"


def _stem(location: str) -> str:
    return Path(without_query(location)).stem
