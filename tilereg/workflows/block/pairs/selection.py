"""Decides which pairs of a block to match, and matches those that are new."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import PurePath

import numpy as np
import shapely
from affine import Affine
from shapely.affinity import translate

from tilereg.arrays import Array
from tilereg.caching import cached_property
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.io.raster.scene import Scene
from tilereg.io.results.store import Store
from tilereg.models.block.partners import choose_partners, further_partners
from tilereg.models.block.tie_points import TiePoints
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.urls import without_query
from tilereg.workflows.block.footprints import image_pixel_px
from tilereg.workflows.block.inputs import BlockInputs, OpenScene
from tilereg.workflows.block.pairs.candidate import CandidatePair, matched_pixel_px
from tilereg.workflows.block.pairs.evidence import Look, looks_of
from tilereg.workflows.pair.job import Job

MOST_PAIRS = 200_000
# The narrowest overlap worth a try, in matched pixels.
_LEAST_OVERLAP_PX = 80
# The search between two scenes that the reference has placed.
_PLACED_SEARCH_PX = 16
_POINTS_FOR_A_SHIFT = 500
_MOST_HELD_BYTES = 48 * 1024**2  # Small beside the process itself, so memory stays flat.
_ROUNDS = 3  # Of choosing partners. Each replaces the pairs that the one before has lost.


@dataclass
class _HeldPoints:
    """The points of the first pairs that were read. All are read in turn, so a later pair is no better to keep."""

    points: dict[str, TiePoints] = field(default_factory=dict)
    bytes: int = 0

    def offer(self, key: str, points: TiePoints) -> None:
        size = sum(array.nbytes for array in vars(points).values())
        if self.bytes + size <= _MOST_HELD_BYTES:
            self.points[key], self.bytes = points, self.bytes + size


@dataclass(frozen=True)
class PairSelection:
    inputs: BlockInputs
    scenes: Sequence[OpenScene]
    store: Store
    _held: _HeldPoints = field(default_factory=_HeldPoints)

    @cached_property
    def looks(self) -> dict[str, Look]:
        return looks_of(self.scenes)

    def match(self, runner: Runner) -> tuple[list[CandidatePair], list[CandidatePair]]:
        """Return all pairs, those with a reference first, and the ones that had to be matched."""
        pairs = self.with_references()
        new = _match_new("Matching scenes to the reference", pairs, runner)
        for more in self._rounds(pairs):
            new += _match_new("Matching scenes to each other", more, runner)
            pairs = pairs + more
        return pairs, new

    def planned(self) -> list[CandidatePair]:
        """The pairs of a run, if all that are new match."""
        controls = self.with_references()
        return controls + [pair for more in self._rounds(controls) for pair in more]

    def with_references(self) -> list[CandidatePair]:
        references, settings = self.inputs.references, self.inputs.settings.for_pairs
        tree = shapely.STRtree([one.outline for one in references])
        overlaps = [
            (references[index], scene)
            for scene in self.scenes
            for index in sorted(tree.query(scene.outline, "intersects").tolist())
        ]
        if len(overlaps) > MOST_PAIRS:
            raise InputError(
                f"the scenes have more than {MOST_PAIRS:,} overlaps with references, which is the limit; "
                "split the job"
            )
        return [
            CandidatePair(first, second, True, (Job(first.scene, second.scene, settings),), self.store)
            for first, second in overlaps
        ]

    def _rounds(self, controls: Sequence[CandidatePair]) -> Iterator[list[CandidatePair]]:
        """Yield a few pairs for each scene, and then others in place of those that were refused."""
        scenes = sorted(self.scenes, key=_in_time)
        searches = _Searches(self, self._shifts_px(controls))
        outlines, looks = list(map(searches.core, scenes)), [self.looks[one.name] for one in scenes]
        tried: dict[tuple[int, int], CandidatePair | None] = {}
        chosen = choose_partners(outlines, looks)
        for _ in range(_ROUNDS):
            new = {
                ends: searches.pair(*(scenes[end] for end in ends)) for ends in chosen if ends not in tried
            }
            tried |= new
            pairs = [pair for pair in new.values() if pair]
            yield pairs
            if not any(map(_is_refused, pairs)):
                return
            matched = [ends for ends, pair in tried.items() if pair and not _is_refused(pair)]
            chosen = further_partners(outlines, looks, matched, tried.keys())

    def tie_points(self, pair: CandidatePair) -> TiePoints:
        """A pair's points as the block takes them: a reference's are on the block's lattice."""
        if points := self._held.points.get(pair.key):
            return points
        points = pair.tie_points()
        if pair.is_control:
            to_lattice = Link(pair.first.scene.geometry, self.inputs.lattice)
            points = replace(points, first_px=to_lattice(points.first_px))
        self._held.offer(pair.key, points)
        return points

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


@dataclass(frozen=True)
class _Searches:
    """Sets up pairs of scenes. They can overlap where their georeferencing puts them, or where the reference does."""

    selection: PairSelection
    shifts_px: dict[str, Array]
    """Of the scenes that the reference has placed."""

    def core(self, opened: OpenScene) -> shapely.Polygon:
        """The ground that a scene may show, less a margin: where two of these meet, the overlap is wide enough."""
        reach = (opened.outline | self._placed(opened)).convex_hull
        return reach.buffer(-_LEAST_OVERLAP_PX / 2 * image_pixel_px(opened.nominal)).simplify(1)

    def pair(self, *scenes: OpenScene) -> CandidatePair | None:
        """None for a pair that is not worth a try."""
        # A map-projected scene comes first, since only its grid can be moved before the search.
        first, second = sorted(scenes, key=lambda one: not _is_projected(one))
        known = (first.name in self.shifts_px) + (second.name in self.shifts_px)
        if known == 2 and self.selection.looks[first.name].is_other_pass(self.selection.looks[second.name]):
            return None  # It would measure how the two passes lean, and not where they lie.
        least_px, attempts = _LEAST_OVERLAP_PX * matched_pixel_px(first, second), []
        if known and _is_projected(first) and _is_wide(self._placed(first) & self._placed(second), least_px):
            apart_px = self._shift_px(first) - self._shift_px(second)
            attempts.append(Job(_moved(first, apart_px), second.scene, self._settings[known]))
        if _is_wide(first.outline & second.outline, least_px):
            attempts.append(Job(first.scene, second.scene, self._settings[0]))
        return (
            CandidatePair(first, second, False, tuple(attempts), self.selection.store) if attempts else None
        )

    @cached_property
    def _settings(self) -> list[Settings]:
        return _settings_between_scenes(self.selection.inputs.settings.for_pairs)

    def _shift_px(self, opened: OpenScene) -> Array:
        return self.shifts_px.get(opened.name, np.zeros(2))

    def _placed(self, opened: OpenScene) -> shapely.Polygon:
        return translate(opened.outline, *self._shift_px(opened))


def _match_new(stage: str, pairs: Sequence[CandidatePair], runner: Runner) -> list[CandidatePair]:
    new = [pair for pair in pairs if pair.stored() is None]
    runner.side_by_side(stage, CandidatePair.match, new)
    return new


def _is_refused(pair: CandidatePair) -> bool:
    return bool((summary := pair.stored()) and summary.refusal)


def _is_wide(overlap: shapely.Geometry, width_px: float) -> bool:
    return not overlap.buffer(-width_px / 2).is_empty


def _is_projected(opened: OpenScene) -> bool:
    return isinstance(opened.scene.geometry, Grid)


def _in_time(opened: OpenScene) -> tuple[datetime, str, str]:
    """An order of scenes that a renamed folder does not change."""
    return opened.acquired, PurePath(without_query(opened.entry.location)).name, opened.stamp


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
