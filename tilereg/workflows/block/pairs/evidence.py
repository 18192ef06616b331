"""Says how far each of a block's pairs is trusted, and in which order its scenes are placed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.models.block import graph
from tilereg.models.block.tie_points import REFERENCE, Trust
from tilereg.workflows.block.clouds import is_radar
from tilereg.workflows.block.inputs import OpenScene
from tilereg.workflows.block.pairs.candidate import CandidatePair, MatchSummary

# A satellite repeats a pass within seconds of the same time of day, and flies the next track minutes later.
_SAME_PASS_S = 150
_DAY_S = 86_400
_HAZY_RATIO = 3.0  # Of a scene's best pair's error to that of most scenes. The seasons alone stay below it.
_CLEAR_PX = 0.12  # A scene with so precise a pair is clear, however good the others are.


@dataclass(frozen=True)
class Look:
    """How a scene sees the ground. Scenes with the same look match best, and share their errors."""

    is_radar: bool
    bands: int
    radar_pass: int | None
    """A number that repeats of one pass share. None without a time of day, and for an optical scene."""

    def is_same_pass(self, other: "Look") -> bool:
        return self.radar_pass is not None and self.radar_pass == other.radar_pass

    def is_other_pass(self, other: "Look") -> bool:
        return None not in (self.radar_pass, other.radar_pass) and self.radar_pass != other.radar_pass


def looks_of(scenes: Sequence[OpenScene]) -> dict[str, Look]:
    """By the scenes' names."""
    radar = {one.name: is_radar(one.scene) for one in scenes}
    clocks = {one.name: clock for one in scenes if radar[one.name] and (clock := _time_of_day_s(one))}
    names = sorted(clocks, key=clocks.__getitem__)
    numbers = np.cumsum(np.diff([clocks[name] for name in names], prepend=0) > _SAME_PASS_S)
    if names and clocks[names[0]] + _DAY_S - clocks[names[-1]] <= _SAME_PASS_S:
        numbers[numbers == numbers[-1]] = numbers[0]  # A pass at midnight has repeats on both sides of it.
    passes = dict(zip(names, numbers.tolist(), strict=True))
    return {
        one.name: Look(radar[one.name], len(one.scene.content.bands), passes.get(one.name)) for one in scenes
    }


def trust_in(matched: Sequence[CandidatePair], looks: dict[str, Look], has_reference: bool) -> list[Trust]:
    """A well supported pair is firm if it is control, or of two repeats of one pass.

    Without a reference, the optical scenes are the radar scenes' control.
    """
    torn = _between_references(matched)

    def is_firm(pair: CandidatePair) -> bool:
        if pair.is_control:
            return pair.second.name not in torn
        first, second = looks[pair.first.name], looks[pair.second.name]
        return first.is_same_pass(second) or (not has_reference and first.is_radar != second.is_radar)

    def trust(pair: CandidatePair) -> Trust:
        if not pair.summary().is_well_supported:
            return Trust.WEAK
        return Trust.FIRM if is_firm(pair) else Trust.PLAIN

    return list(map(trust, matched))


def turns_of_trust(
    ends: Array, summaries: Sequence[MatchSummary], is_radar_scene: Array, has_control: bool
) -> list[Array]:
    """Masks of the (scenes,) to place in each turn, from the (pairs, 2) scenes that have matched.

    A scene that is not clear comes last, so that it bends no other. Without control, the optical scenes of the
    largest group come first, and so hold the block.
    """
    count = len(is_radar_scene)
    everything, clear = np.ones(count, bool), _clear_scenes(ends, summaries, is_radar_scene)
    if has_control or not len(ends):
        return [clear, everything]
    clear &= graph.reached(count, np.r_[ends, [(REFERENCE, graph.best_connected(count, ends))]])
    return [clear & ~is_radar_scene, clear, everything]


def _clear_scenes(ends: Array, summaries: Sequence[MatchSummary], is_radar_scene: Array) -> Array:
    """Mark the scenes with a well supported pair, but not an optical one that haze makes far noisier than most."""
    noise_px = np.array([one.held_out_px if one.is_well_supported else np.inf for one in summaries])
    best_px = np.full(len(is_radar_scene) + 1, np.inf)  # The last is the reference's.
    np.minimum.at(best_px, ends, noise_px[:, None])
    clear, best_px = np.isfinite(best_px[:-1]), best_px[:-1]
    if not (optical := clear & ~is_radar_scene).any():
        return clear
    return clear & ~(optical & (best_px > max(_HAZY_RATIO * np.median(best_px[optical]), _CLEAR_PX)))


def _between_references(matched: Sequence[CandidatePair]) -> set[str]:
    """The scenes that are tied to one which only another reference holds. The references may be at odds."""
    references: dict[str, set[str]] = defaultdict(set)
    for pair in matched:
        if pair.is_control:
            references[pair.second.name].add(pair.first.name)
    torn = set()
    for pair in matched:
        first, second = references[pair.first.name], references[pair.second.name]
        if not pair.is_control and first and second and first.isdisjoint(second):
            torn |= {pair.first.name, pair.second.name}
    return torn


def _time_of_day_s(opened: OpenScene) -> int | None:
    """None where the time is only that of a file's writing, or a whole hour, which stands for a day."""
    time = opened.acquired
    if opened.acquired_from in ("file", "tiff_tag", "unknown") or not (time.minute or time.second):
        return None
    return 3600 * time.hour + 60 * time.minute + time.second
