"""What a stack's folder holds from the run before: its grid, and where each date was placed."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Self

from pydantic import JsonValue

from tilereg.caching import cached_property
from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.io.results.folder import REPORT
from tilereg.io.results.model_file import read_model
from tilereg.models.mapping import Mapping
from tilereg.workflows.block import files
from tilereg.workflows.block.inputs import OpenScene
from tilereg.workflows.block.published import Published, PublishedScene
from tilereg.workflows.register.folder import MODEL
from tilereg.workflows.stack.settings import StackSettings


@dataclass(frozen=True)
class PublishedDate:
    row: PublishedScene
    mapping: Mapping


@dataclass(frozen=True)
class EarlierStack:
    """It rests on the published files alone, so it outlives the stored matches."""

    folder: Path
    published: Published

    @classmethod
    def of(cls, published: Published, settings: StackSettings) -> Self:
        """Empty for a new folder, or where the dates are to be adjusted again.

        Raises InputError where dates are published, but the report that says what they are cannot be read.
        """
        folder = settings.output_folder
        if settings.readjust or not any(folder.glob(f"{files.SCENES}/*/{MODEL}")):
            return cls(folder, Published())
        if published.stack is None:
            raise InputError(
                f"{folder / REPORT} is missing or damaged, so the published dates cannot be kept where they are; "
                "restore it, or give --readjust"
            )
        return cls(folder, published)

    @cached_property
    def names(self) -> set[str]:
        return {row.name for row in self.published.used}

    @cached_property
    def lattice(self) -> Grid | None:
        mappings = (self._mapping(row.name) for row in self.published.used)
        return next((mapping.grid for mapping in mappings if mapping), None)

    def grid(self, fresh: Grid, settings: StackSettings) -> Grid:
        """The published grid, unless the job now asks for another, which is the `fresh` one."""
        is_same = _asked_grid(self.published.settings) == _asked_grid(settings.model_dump(mode="json"))
        return (
            self.published.stack.as_grid(fresh.crs)
            if self.published.stack and self.lattice and is_same
            else fresh
        )

    def find(self, opened: OpenScene, pixels: str) -> PublishedDate | None:
        """The date that this scene is published as. A file that was copied or renamed is known by its `pixels`."""
        geometry = opened.scene.geometry
        for stamp in opened.scene.fingerprint, pixels:
            rows = self._by_stamp.get(stamp, [])
            for row in sorted(rows, key=lambda row: row.name != opened.name):
                mapping = self._mapping(row.name)
                if mapping and (stamp != pixels or mapping.image.to_dict() == geometry.to_dict()):
                    return PublishedDate(row, replace(mapping, image=geometry))
        return None

    @cached_property
    def _by_stamp(self) -> dict[str, list[PublishedScene]]:
        found: dict[str, list[PublishedScene]] = {}
        for row in self.published.used:
            for stamp in (row.keys.file, row.keys.pixels) if row.keys else ():
                found.setdefault(stamp, []).append(row)
        return found

    def _mapping(self, name: str) -> Mapping | None:
        """None where the model is missing or damaged. The date is then placed anew."""
        with suppress(InputError):
            return read_model(self.folder / files.SCENES / name).mapping
        return None


def _asked_grid(settings: dict[str, JsonValue]) -> list[JsonValue]:
    """The area's file goes by its name, since the job's folder may have moved."""
    area_file = PurePath(str(settings.get("aoi") or "")).name
    return [area_file, *map(settings.get, ("crs", "resolution", "bounds", "aoi_bounds"))]
