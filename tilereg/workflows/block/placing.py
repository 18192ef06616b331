"""Adjusts the block, and says why each scene that it cannot place is left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import shapely

from tilereg.models.block.adjustment import adjust
from tilereg.models.block.local_corrections import fit_local_corrections
from tilereg.models.block.tie_points import REFERENCE, BlockPair
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block.footprints import footprint
from tilereg.workflows.block.inputs import Opened, Skipped
from tilereg.workflows.block.pair_selection import Matcher, matched_pixel_px
from tilereg.workflows.block.pairs import Pairing


@dataclass(frozen=True)
class Placed:
    opened: Opened
    mapping: Mapping
    outline: shapely.Polygon


@dataclass(frozen=True)
class Outcome:
    """What became of one pair: used, refused by the matcher, outvoted, or unused as its scenes are left out."""

    pairing: Pairing
    is_control: bool
    status: str
    facts: dict[str, Any]
    connection: BlockPair | None


@dataclass(frozen=True)
class Placing:
    scenes: Sequence[Opened]
    nominal: list[Mapping]
    mappings: list[Mapping]
    """One for each of `scenes`, before and after."""
    placed: list[Placed]
    skipped: list[Skipped]
    outcomes: list[Outcome]
    newly_matched: int

    def outcomes_by_scene(self) -> dict[str, list[Outcome]]:
        return _by_scene(self.scenes, self.outcomes)


def place(matcher: Matcher, runner: Runner) -> Placing:
    controls, overlaps, newly_matched = matcher.run(runner)
    scenes, state, settings = matcher.scenes, matcher.state, matcher.inputs.job.settings
    number = {one.name: place for place, one in enumerate(scenes)}
    pairs = [(one, True) for one in controls] + [(one, False) for one in overlaps]
    facts = [one.facts(state) or one.match(state).facts for one, _ in pairs]
    connections = {
        place: BlockPair(
            REFERENCE if is_control else number[one.first.name],
            number[one.second.name],
            matched_pixel_px(one.first, one.second),
            partial(matcher.on_lattice, one) if is_control else partial(one.points, state),
        )
        for place, (one, is_control) in enumerate(pairs)
        if "refusal" not in facts[place]
    }
    nominal = [one.nominal for one in scenes]
    with runner.stage("Adjusting the block"):
        block = adjust(nominal, list(connections.values()), settings.model == "shift")
        used = [one for one, wanted in zip(connections.values(), block.used, strict=True) if wanted]
        affine = settings.model in ("shift", "affine")
        mappings = (
            block.mappings if affine else fit_local_corrections(block.mappings, used, settings.point_spacing)
        )

    statuses = {
        place: "used" if is_used else "outvoted" if is_rejected else "unused"
        for place, is_used, is_rejected in zip(connections, block.used, block.rejected, strict=True)
    }
    outcomes = [
        Outcome(*pair, statuses.get(place, "refused"), facts[place], connections.get(place))
        for place, pair in enumerate(pairs)
    ]
    own, placed, skipped = _by_scene(scenes, outcomes), [], []
    for one, mapping, is_placed, is_disputed in zip(
        scenes, mappings, block.placed, block.disputed, strict=True
    ):
        if is_placed:
            placed.append(Placed(one, mapping, footprint(mapping)))
        elif is_disputed:
            reason = "its place depends on matches that contradict each other, with no majority"
            skipped.append(Skipped.of(one, "disputed", reason))
        else:
            skipped.append(Skipped.of(one, "unconnected", _why_unconnected(own[one.name])))
    return Placing(scenes, nominal, mappings, placed, skipped, outcomes, newly_matched)


def _by_scene(scenes: Sequence[Opened], outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    own: dict[str, list[Outcome]] = {one.name: [] for one in scenes}
    for outcome in outcomes:
        for one in (outcome.pairing.first, outcome.pairing.second)[outcome.is_control :]:
            own[one.name].append(outcome)
    return own


def _why_unconnected(outcomes: Sequence[Outcome]) -> str:
    if not outcomes:
        return "it overlaps neither the reference nor, by enough to match, another scene"
    if any(one.status != "refused" for one in outcomes):
        return "it matches only scenes that are left out themselves"
    partner = "the reference" if outcomes[0].is_control else "a neighbour"
    return f"it matches nothing that it overlaps. With {partner}: {outcomes[0].facts['refusal']}"
