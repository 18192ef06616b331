"""What the last run published, and whether this one would lose part of it through a source that fails."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count, filterfalse
from pathlib import Path
from typing import Self

from pydantic import BaseModel, JsonValue

from tilereg.errors import InputError, some_of
from tilereg.io.results.folder import REPORT
from tilereg.io.results.mosaic_reports import BandLayout, CubeBands, DateKeys, GridSummary, SceneSummary
from tilereg.io.stac.entries import names_stac
from tilereg.workflows.block.discovery import searched_folder
from tilereg.workflows.block.settings import MosaicSettings


class PublishedScene(SceneSummary):
    number: int | None = None
    keys: DateKeys | None = None


class Published(BaseModel):
    """The parts of an output folder's report that the next run builds on. Every release's report will do."""

    settings: dict[str, JsonValue] = {}
    reference: list[str] = []
    empty_sources: list[str] = []
    layout: BandLayout | None = None
    cube_bands: list[CubeBands] = []
    mosaic: GridSummary | None = None
    stack: GridSummary | None = None
    scenes: list[PublishedScene] = []

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Empty where there is no report, or a damaged one."""
        with suppress(OSError, ValueError):
            return cls.model_validate(json.loads((folder / REPORT).read_bytes()))
        return cls()

    @property
    def used(self) -> list[PublishedScene]:
        return [row for row in self.scenes if row.status == "used"]

    def numbers(self, names: Sequence[str]) -> list[int]:
        """A scene keeps its number in the raster of sources. A new one gets the lowest that is free."""
        published = {row.name: row.number for row in self.used}
        kept = {name: number for name in names if (number := published.get(name))}
        free = filterfalse(set(kept.values()).__contains__, count(1))
        return [kept.get(name) or next(free) for name in names]

    def removed(self, listed: Sequence[SceneSummary]) -> list[PublishedScene]:
        """The published scenes that are not listed any more. One that was only moved or renamed still is."""
        names, sources = {row.name for row in listed}, {row.source for row in listed}
        return [row for row in self.used if row.name not in names and row.source not in sources]

    def check_nothing_is_lost(
        self,
        settings: MosaicSettings,
        listed: Sequence[SceneSummary],
        references: int,
        empty_sources: list[str],
    ) -> None:
        """Raise InputError if published scenes would go, and the cause looks like a fault.

        `listed` are this run's scenes with their statuses so far, and `references` counts its references.
        """
        if settings.allow_removal:
            return
        if fault := next(self._faults(settings, listed, references, empty_sources), None):
            raise InputError(
                f"{fault}. The published result stays as it is. If the removal is meant, run once with "
                "--allow-removal, or set allow_removal = true"
            )

    def _faults(
        self,
        settings: MosaicSettings,
        listed: Sequence[SceneSummary],
        references: int,
        empty_sources: list[str],
    ) -> Iterator[str]:
        names, sources = {row.name for row in self.used}, {row.source for row in self.used}
        unreadable = [row for row in listed if row.status == "unreadable"]
        for row in unreadable:
            if row.name in names or row.source in sources:
                yield f"{row.name} is published, and cannot be read: {row.reason}".rstrip(".")
        newly_empty = list(Counter(empty_sources) - Counter(self.empty_sources))
        if newly_empty and self.used and references < len(self.reference):
            yield f"{newly_empty[0]} yields nothing, and a reference has gone"
        if not (removed := self.removed(listed)):
            return
        gone = f"{some_of([row.name for row in removed])} would be removed"
        for source in newly_empty:
            yield f"{source} yields nothing, so {gone}"
        known = {row.source for row in self.scenes}
        for row in unreadable:
            # The name and raster of a STAC item that cannot be read are unknown.
            if row.source not in known and names_stac(row.source):
                yield f"{gone}, and may be in {row.source}, which cannot be read: {row.reason}".rstrip(".")
        searched = [searched_folder(settings, pattern) for pattern in settings.scenes]
        for row in removed:
            if (folder := _empty_folder_above(row.source)) and any(map(folder.is_relative_to, searched)):
                yield f"{folder} is empty, as a drive that is not mounted would be, so {gone}"


def _empty_folder_above(path: str) -> Path | None:
    """The nearest folder of a vanished file that is still there, if it is empty or cannot be listed."""
    folder = next(filter(os.path.lexists, Path(path).parents), None) if Path(path).is_absolute() else None
    with suppress(OSError):
        return None if folder is None or any(folder.iterdir()) else folder
    return folder
