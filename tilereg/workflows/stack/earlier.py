"""What a stack's folder holds from the run before: its grid, and where each date was placed."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from affine import Affine

from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.io.results.folder import REPORT
from tilereg.io.results.model_file import read_model
from tilereg.io.results.mosaic_reports import StackReport, UsedScene
from tilereg.models.mapping import Mapping
from tilereg.workflows.block import files
from tilereg.workflows.block.inputs import OpenScene
from tilereg.workflows.register.folder import MODEL
from tilereg.workflows.stack.settings import StackSettings

_GRID_SETTINGS = "crs", "resolution", "bounds", "aoi", "aoi_bounds"


@dataclass(frozen=True)
class PublishedDate:
    row: UsedScene
    mapping: Mapping


@dataclass(frozen=True)
class EarlierStack:
    """It rests on the published files alone, so it outlives the stored matches."""

    folder: Path
    report: StackReport | None = None

    @classmethod
    def read(cls, settings: StackSettings) -> Self:
        """Empty for a new folder, or where the dates are to be adjusted again.

        Raises InputError where dates are published, but the report that says what they are cannot be read.
        """
        folder = settings.output_folder
        if settings.readjust or not any(folder.glob(f"{files.SCENES}/*/{MODEL}")):
            return cls(folder)
        try:
            return cls(folder, StackReport.model_validate(json.loads((folder / REPORT).read_bytes())))
        except (OSError, ValueError):
            raise InputError(
                f"{folder / REPORT} is missing or damaged, so the published dates cannot be kept where they are; "
                "restore it, or give --readjust"
            ) from None

    @cached_property
    def rows(self) -> dict[str, UsedScene]:
        """The published dates, by their names."""
        return (
            {row.name: row for row in self.report.scenes if isinstance(row, UsedScene)} if self.report else {}
        )

    @cached_property
    def lattice(self) -> Grid | None:
        return next((mapping.grid for name in self.rows if (mapping := self._mapping(name))), None)

    def grid(self, fresh: Grid, settings: StackSettings) -> Grid:
        """The published grid, unless the job now asks for another, which is the `fresh` one."""
        if self.report is None or self.report.stack is None or self.lattice is None:
            return fresh
        asked, grid = settings.model_dump(mode="json", include=set(_GRID_SETTINGS)), self.report.stack
        if any(self.report.settings.get(name) != value for name, value in asked.items()):
            return fresh
        return Grid(grid.width, grid.height, Affine.from_gdal(*grid.geotransform), fresh.crs)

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
    def _by_stamp(self) -> dict[str, list[UsedScene]]:
        found: dict[str, list[UsedScene]] = {}
        for row in self.rows.values():
            for stamp in (row.keys.file, row.keys.pixels) if row.keys else ():
                found.setdefault(stamp, []).append(row)
        return found

    def _mapping(self, name: str) -> Mapping | None:
        """None where the model is missing or damaged. The date is then placed anew."""
        with suppress(InputError):
            return read_model(self.folder / files.SCENES / name).mapping
        return None
