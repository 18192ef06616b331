"""Decides which pairs of a block to match, by a spatial index, and matches those that are new."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine
from shapely.affinity import translate

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.io.raster.scene import Scene
from tilereg.io.results.store import Store
from tilereg.models.block.tie_points import TiePoints
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block.inputs import BlockInputs, OpenScene
from tilereg.workflows.block.pairs import CandidatePair, matched_pixel_px
from tilereg.workflows.pair.job import Job

MOST_PAIRS = 200_000
# The narrowest overlap worth a try, in matched pixels.
_LEAST_OVERLAP_PX = 80
# The search between two scenes that the reference has placed.
_PLACED_SEARCH_PX = 16
_POINTS_FOR_A_SHIFT = 500


@dataclass(frozen=True)
class PairSelection:
    inputs: BlockInputs
    scenes: Sequence[OpenScene]
    store: Store

    def match(self, runner: Runner) -> tuple[list[CandidatePair], int]:
        """Return all pairs, those with a reference first, and how many had to be matched."""
        outlines = [one.outline for one in self.scenes]
        list(_touching(outlines, outlines))  # Too many overlaps are refused before any work is done.
        controls = self.with_references()
        count = _match_new("Matching scenes to the reference", controls, runner)
        overlaps = self.between_scenes(controls)
        return controls + overlaps, count + _match_new("Matching scenes to each other", overlaps, runner)

    def with_references(self) -> list[CandidatePair]:
        references, settings, pairs = self.inputs.references, self.inputs.settings.for_pairs, []
        for index, other in _touching(
            [one.outline for one in self.scenes], [one.outline for one in references]
        ):
            first, second = references[other], self.scenes[index]
            pairs.append(
                CandidatePair(first, second, True, (Job(first.scene, second.scene, settings),), self.store)
            )
        return pairs

    def between_scenes(self, controls: Sequence[CandidatePair]) -> list[CandidatePair]:
        """Scenes can overlap where their georeferencing puts them, or only where the reference does."""
        shifts = self._shifts_px(controls)
        placed = {one.name: translate(one.outline, *shifts.get(one.name, (0, 0))) for one in self.scenes}
        reach = [(one.outline | placed[one.name]).convex_hull for one in self.scenes]
        searches, pairs = _settings_between_scenes(self.inputs.settings.for_pairs), []
        for a, b in _touching(reach, reach):
            if a >= b:
                continue
            first, second = sorted((self.scenes[a], self.scenes[b]), key=_precedence)
            least_px, attempts = _LEAST_OVERLAP_PX * matched_pixel_px(first, second), []
            known = (first.name in shifts) + (second.name in shifts)
            if (
                known
                and _is_projected(first)
                and _is_wide(placed[first.name] & placed[second.name], least_px)
            ):
                apart_px = np.subtract(shifts.get(first.name, (0, 0)), shifts.get(second.name, (0, 0)))
                attempts.append(Job(_moved(first, apart_px), second.scene, searches[known]))
            if _is_wide(first.outline & second.outline, least_px):
                attempts.append(Job(first.scene, second.scene, searches[0]))
            if attempts:
                pairs.append(CandidatePair(first, second, False, tuple(attempts), self.store))
        return pairs

    def tie_points(self, pair: CandidatePair) -> TiePoints:
        """A pair's points as the block takes them: a reference's are on the block's lattice."""
        points = pair.tie_points()
        if not pair.is_control:
            return points
        return replace(points, first_px=Link(pair.first.scene.geometry, self.inputs.lattice)(points.first_px))

    def _shifts_px(self, controls: Sequence[CandidatePair]) -> dict[str, Array]:
        """How far the reference alone would move each scene that it matches."""
        shifts: dict[str, list[Array]] = {}
        for control in controls:
            if (summary := control.stored()) and summary.kept:
                points, some = self.tie_points(control), np.s_[:: summary.kept // _POINTS_FOR_A_SHIFT + 1]
                found = points.first_px[some] - control.second.nominal.to_grid(points.second_px[some])
                shifts.setdefault(control.second.name, []).append(found)
        return {
            name: np.nan_to_num(np.nanmedian(np.concatenate(found), axis=0)) for name, found in shifts.items()
        }


def _match_new(stage: str, pairs: Sequence[CandidatePair], runner: Runner) -> int:
    new = [pair for pair in pairs if pair.stored() is None]
    return len(runner.side_by_side(stage, CandidatePair.match, new))


def _touching(
    outlines: Sequence[shapely.Polygon], others: Sequence[shapely.Polygon]
) -> Iterator[tuple[int, int]]:
    """Yield the indexes of each outline and each of `others` that it touches."""
    tree, count = shapely.STRtree(others), 0
    for index, outline in enumerate(outlines):
        found = sorted(tree.query(outline, "intersects").tolist())
        count += len(found)
        # Among the scenes themselves, each pair occurs twice.
        if count > 2 * MOST_PAIRS + len(outlines):
            raise InputError(
                f"the scenes have more than {MOST_PAIRS:,} overlaps, which is the limit; split the job"
            )
        yield from ((index, other) for other in found)


def _is_wide(overlap: shapely.Geometry, width_px: float) -> bool:
    return not overlap.buffer(-width_px / 2).is_empty


def _is_projected(opened: OpenScene) -> bool:
    return isinstance(opened.scene.geometry, Grid)


def _precedence(opened: OpenScene) -> tuple[bool, str]:
    """A map-projected scene comes first, since only its grid can be moved before the search."""
    return not _is_projected(opened), opened.entry.location


def _settings_between_scenes(settings: Settings) -> list[Settings]:
    """For a pair of which the reference has placed none, one and both. Any other scene may be off by max_shift."""
    values = settings.model_dump(exclude_unset=True)
    values |= {"reference_band": settings.moving_band, "align": "auto", "radar": "both"}
    if settings.radar == "reference":
        values |= {"radar": "moving", "despeckle": False}
    reaches = 2 * settings.max_shift, settings.max_shift + _PLACED_SEARCH_PX, _PLACED_SEARCH_PX
    return [Settings(**values).model_copy(update={"max_shift": reach}) for reach in reaches]


def _moved(opened: OpenScene, shift_px: Array) -> Scene:
    """A map-projected scene, moved by the whole pixels of its own that are nearest to a shift on the lattice."""
    scene, grid = opened.scene, opened.scene.geometry
    assert isinstance(grid, Grid)
    own_px = np.rint(np.reshape(opened.nominal.frame[:6], (2, 3))[:, :2] @ shift_px).astype(int).tolist()
    moved = replace(grid, transform=grid.transform * Affine.translation(*own_px))
    return replace(scene, geometry=moved, fingerprint=digest(scene.fingerprint, own_px))
