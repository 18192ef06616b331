"""Opens a stack's scenes: the files that its job names, and any arrays that a Python caller holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from tilereg.caching import cached_property
from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import Box, CatalogueEntry
from tilereg.settings import RADAR_SETTINGS
from tilereg.tiling.execution.runner import Progress
from tilereg.workflows.block import discovery
from tilereg.workflows.block.clouds import is_radar
from tilereg.workflows.block.inputs import BlockInputs, OpenScene
from tilereg.workflows.pair.job import Role
from tilereg.workflows.stack.earlier import EarlierStack
from tilereg.workflows.stack.settings import StackSettings


@dataclass(frozen=True)
class GivenScene:
    """A scene that is already open. Its entry's location is a mere name."""

    entry: CatalogueEntry
    scene: Scene


class StackInputs(BlockInputs):
    settings: StackSettings

    def __init__(
        self,
        settings: StackSettings,
        progress: Progress | None = None,
        offline: bool = False,
        scenes: Sequence[GivenScene] = (),
        reference: GivenScene | None = None,
    ) -> None:
        """`scenes` and `reference` stand in for those of the settings."""
        self._scenes, self._reference = scenes, reference
        self._given = {one.entry.location: one.scene for one in (*scenes, reference) if one}
        super().__init__(settings, progress, offline)
        for_radar = [name for name in ("calibrate", "terrain_layers") if getattr(settings, name)]
        is_optical = self.scenes and not self.skipped and not any(is_radar(one.scene) for one in self.scenes)
        if for_radar and is_optical:
            raise InputError(f"setting {for_radar[0]}: it is for raw SAR products, and no date is one")

    @cached_property
    def earlier(self) -> EarlierStack:
        return EarlierStack.of(self.published, self.settings)

    @property
    def given_grid(self) -> Grid | None:
        """The grid that all given arrays share, unless the settings ask for another."""
        settings, grids = self.settings, {one.scene.geometry for one in self._scenes}
        asked = settings.reference or settings.crs or settings.resolution or settings.bounds or self.area
        return self.lattice if grids == {self.lattice} and not asked else None

    def _published_lattice(self) -> Grid | None:
        return self.earlier.lattice

    def _find_references(self) -> discovery.Found:
        return discovery.Found([self._reference.entry], []) if self._reference else super()._find_references()

    def _find_scenes(self, references: list[CatalogueEntry], *areas: Box | None) -> discovery.Found:
        if self._scenes:
            return discovery.Found([one.entry for one in self._scenes], [])
        return super()._find_scenes(references, *areas)

    def _open_entry(self, entry: CatalogueEntry, role: Role) -> Scene:
        if scene := self._given.get(entry.location):
            return self._as_input(scene, role)
        return super()._open_entry(entry, role)

    def _settings_for(self, scene: Scene) -> StackSettings:
        """Optical dates have bands of their own, so the radar's settings pass them by."""
        if is_radar(scene):
            return self.settings
        defaults = {name: StackSettings.model_fields[name].default for name in RADAR_SETTINGS}
        return self.settings.model_copy(update=defaults)

    def _with_clouds(self, opened: OpenScene) -> OpenScene:
        """An array's clouds are gaps already. Dates are matched to each other within the area of interest alone."""
        is_given = opened.entry.location in self._given
        return self._within_area(opened if is_given else super()._with_clouds(opened))
