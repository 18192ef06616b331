"""Decides which pairs to match, by a spatial index, and matches those that are new."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from shapely.affinity import translate

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.io.results.store import State
from tilereg.models.block.tie_points import TiePoints
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner, side_by_side
from tilereg.workflows.block.footprints import pixel_px
from tilereg.workflows.block.inputs import Inputs, Opened
from tilereg.workflows.block.pairs import Attempt, Pairing

MOST_PAIRS = 200_000
# In matched pixels: the narrowest overlap worth a try, and the search between two scenes that the reference holds.
_LEAST_OVERLAP_PX, _HELD_SEARCH_PX = 80, 16


@dataclass(frozen=True)
class Matcher:
    inputs: Inputs
    scenes: Sequence[Opened]
    state: State

    def run(self, runner: Runner) -> tuple[list[Pairing], list[Pairing], int]:
        """Return the pairs with the reference, those between scenes, and how many had to be matched."""
        # This refuses a job with too many overlaps before any work is done.
        list(_touching(*[[one.outline for one in self.scenes]] * 2))
        controls = self.controls()
        count = self._match_new("Matching scenes to the reference", controls, runner)
        overlaps = self.overlaps(controls)
        return controls, overlaps, count + self._match_new("Matching scenes to each other", overlaps, runner)

    def controls(self) -> list[Pairing]:
        references, attempts = self.inputs.references, (Attempt(self.inputs.job.registration),)
        touching = _touching([one.outline for one in self.scenes], [one.outline for one in references])
        return [Pairing(references[reference], self.scenes[scene], attempts) for scene, reference in touching]

    def overlaps(self, controls: Sequence[Pairing]) -> list[Pairing]:
        """Scenes can overlap where their georeferencing puts them, or only where the reference does."""
        shifts = self._shifts_px(controls)
        outlines = [
            (one.outline, translate(one.outline, *shifts.get(one.name, (0, 0)))) for one in self.scenes
        ]
        reach = [(nominal | moved).convex_hull for nominal, moved in outlines]
        searches = _between_scenes(self.inputs.job.registration)
        found = []
        for a, b in _touching(reach, reach):
            if a >= b:
                continue
            first, second = sorted((self.scenes[a], self.scenes[b]), key=_precedence)
            least_px = _LEAST_OVERLAP_PX * matched_pixel_px(first, second)
            as_given, as_held = (
                _is_wide(own & other, least_px) for own, other in zip(outlines[a], outlines[b], strict=True)
            )
            held = sum(one.name in shifts for one in (first, second))
            attempts = []
            if as_held and held and isinstance(first.scene.geometry, Grid):
                apart_px = np.subtract(shifts.get(first.name, (0, 0)), shifts.get(second.name, (0, 0)))
                attempts.append(Attempt(searches[held], _in_own_pixels(first, apart_px)))
            attempts += [Attempt(searches[0])] * as_given
            found += [Pairing(first, second, tuple(attempts))] * bool(attempts)
        return found

    def on_lattice(self, control: Pairing) -> TiePoints:
        points = control.points(self.state)
        return replace(
            points, first_px=Link(control.first.scene.geometry, self.inputs.lattice)(points.first_px)
        )

    def _shifts_px(self, controls: Sequence[Pairing]) -> dict[str, Array]:
        """How far the reference alone would move each scene that it holds."""
        shifts: dict[str, list[Array]] = {}
        for control in controls:
            if (control.facts(self.state) or {}).get("kept"):
                points = self.on_lattice(control)
                some = np.s_[:: len(points.weight) // 500 + 1]
                found = points.first_px[some] - control.second.nominal.to_grid(points.second_px[some])
                shifts.setdefault(control.second.name, []).append(found)
        return {
            name: np.nan_to_num(np.nanmedian(np.concatenate(found), axis=0)) for name, found in shifts.items()
        }

    def _match_new(self, stage: str, pairings: Sequence[Pairing], runner: Runner) -> int:
        new = [one for one in pairings if one.facts(self.state) is None]
        return len(side_by_side(stage, lambda one: one.match(self.state).facts, new, runner))


def matched_pixel_px(first: Opened, second: Opened) -> float:
    """The size of the pixels in which a pair is matched, on the reference's lattice."""
    own = pixel_px(first.nominal)
    return own * max(round(pixel_px(second.nominal) / own), 1)


def _touching(
    outlines: Sequence[shapely.Polygon], others: Sequence[shapely.Polygon]
) -> Iterator[tuple[int, int]]:
    index, count = shapely.STRtree(others), 0
    for place, outline in enumerate(outlines):
        found = sorted(index.query(outline, "intersects").tolist())
        # Among the scenes themselves, each pair occurs twice.
        if (count := count + len(found)) > 2 * MOST_PAIRS + len(outlines):
            raise InputError(
                f"the scenes have more than {MOST_PAIRS:,} overlaps, which is the limit; split the job"
            )
        yield from ((place, other) for other in found)


def _is_wide(overlap: shapely.Geometry, width_px: float) -> bool:
    return not overlap.buffer(-width_px / 2).is_empty


def _precedence(one: Opened) -> tuple[bool, str]:
    """A map-projected scene lends its grid, since only that can be given a head start."""
    return not isinstance(one.scene.geometry, Grid), one.entry.location


def _between_scenes(settings: Settings) -> list[Settings]:
    """Settings for a pair of which the reference holds none, one and both. One not held may be off by max_shift."""
    values = settings.model_dump(exclude_unset=True)
    values |= {"reference_band": settings.moving_band, "align": "auto", "radar": "both"}
    if settings.radar == "reference":
        values |= {"radar": "moving", "despeckle": False}
    reaches = 2 * settings.max_shift, settings.max_shift + _HELD_SEARCH_PX, _HELD_SEARCH_PX
    return [Settings(**values).model_copy(update={"max_shift": reach}) for reach in reaches]


def _in_own_pixels(one: Opened, shift_px: Array) -> tuple[int, int]:
    a, b, _, d, e, _ = one.nominal.frame[:6]
    return round(a * shift_px[0] + b * shift_px[1]), round(d * shift_px[0] + e * shift_px[1])
