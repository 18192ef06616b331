"""Matches one pair, and keeps the outcome. It depends on no other scene, nor on the order of arrival."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from affine import Affine
from scipy.spatial import KDTree

from tilereg.arrays import Points
from tilereg.errors import RegistrationRefused
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.io.raster.scene import Scene
from tilereg.io.results.store import Record, State, key_of
from tilereg.matching.method import Method
from tilereg.models.block.tie_points import TiePoints
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.matching.pyramid import Level
from tilereg.workflows.block.inputs import Opened
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.coarse_to_fine import Descent
from tilereg.workflows.pair.overlap import pair_up

# In smallest templates.
_RIM_STEP, _RIM_REACH = 0.3, 0.6


@dataclass(frozen=True)
class Attempt:
    settings: Settings
    head_start_px: tuple[int, int] = (0, 0)
    """How far to move the first image before the search, in its own pixels."""


@dataclass(frozen=True)
class Pairing:
    """A pair to match, on the first image's grid. The first attempt that succeeds counts."""

    first: Opened
    second: Opened
    attempts: tuple[Attempt, ...]

    @cached_property
    def key(self) -> str:
        attempts = [(one.settings.model_dump(exclude_unset=True), one.head_start_px) for one in self.attempts]
        return key_of("pair", self.first.stamp, self.second.stamp, attempts)

    def facts(self, state: State) -> dict[str, Any] | None:
        """What was found, with a "refusal" if nothing; None if the pair is still to be matched."""
        record = state.get(self.key)
        return record.facts if record else None

    def points(self, state: State) -> TiePoints:
        record = state.get(self.key) or self.match(state)
        return TiePoints(**record.arrays)

    def match(self, state: State) -> Record:
        for attempt in self.attempts:
            try:
                record = _matched(
                    _moved(self.first.scene, attempt.head_start_px), self.second.scene, attempt.settings
                )
                break
            except RegistrationRefused as refusal:
                record = Record({"refusal": str(refusal)})
        return state.put(self.key, record)


def _moved(scene: Scene, shift_px: tuple[int, int]) -> Scene:
    grid = scene.geometry
    if not isinstance(grid, Grid):
        return scene
    return replace(scene, geometry=replace(grid, transform=grid.transform * Affine.translation(*shift_px)))


def _matched(first: Scene, second: Scene, settings: Settings) -> Record:
    runner = Runner()
    pair = pair_up(first, second, settings, runner)
    descent = Descent(pair, Method.of(settings), runner, [])
    fit, level = descent.run(), descent.passes[-1].level
    verdict.check_fit(fit, level.pixel_size)
    kept, size = fit.matches[fit.matches.kept], level.pixel_size
    to_first, rim = Link(fit.mapping.grid, first.geometry), _rim(kept.source, level)
    arrays = {
        "first_px": to_first(kept.source),
        "second_px": fit.image_px[fit.matches.kept],
        "fitted_px": fit.mapping.to_image(kept.source),
        "sigma_px": kept.sigma_px / size,
        "own_share": np.minimum(level.spacing_px * size / kept.template_px, 1) ** 2,
        "rim_px": np.c_[to_first(rim), fit.mapping.to_image(rim)],
    }
    facts = {"candidates": len(fit.matches), "kept": len(kept), "held_out_px": fit.typical_error_px / size}
    return Record(facts, arrays)


def _rim(points: Points, level: Level) -> Points:
    """A lattice over the ground that the smallest templates reach beyond the points."""
    step_px, reach_px = np.array([_RIM_STEP, _RIM_REACH]) * level.template_sizes_px[0] * level.pixel_size
    near = np.stack(np.meshgrid(*[np.arange(-2, 3)] * 2), axis=-1).reshape(-1, 2)
    cells = np.unique(((np.rint(points / step_px)[:, None] + near) @ (1, 1j)).ravel())
    lattice = np.c_[cells.real, cells.imag] * step_px
    apart_px = KDTree(points).query(lattice)[0]
    return lattice[
        (apart_px > max(level.spacing_px * level.pixel_size, step_px) / 2) & (apart_px <= reach_px)
    ]
