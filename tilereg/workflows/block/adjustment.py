"""Matches and adjusts a block, and says why each scene that it cannot place is left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from tilereg.caching import cached_property
from tilereg.io.results.mosaic_reports import PairStatus
from tilereg.models.block.adjustment import Block, adjust
from tilereg.models.block.local_corrections import fit_local_corrections
from tilereg.models.block.tie_points import REFERENCE, BlockPair
from tilereg.models.block.turns import adjust_in_turns
from tilereg.models.mapping import Mapping
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block.footprints import footprint
from tilereg.workflows.block.inputs import OpenScene, SkippedScene
from tilereg.workflows.block.pairs.candidate import CandidatePair, MatchSummary, matched_pixel_px
from tilereg.workflows.block.pairs.evidence import trust_in, turns_of_trust
from tilereg.workflows.block.pairs.selection import PairSelection


@dataclass(frozen=True)
class PlacedScene:
    opened: OpenScene
    mapping: Mapping
    outline: shapely.Polygon
    """On the reference's lattice, as corrected."""


@dataclass(frozen=True, eq=False)
class AdjustedPair:
    """A pair, and what the adjustment made of it."""

    candidate: CandidatePair
    summary: MatchSummary
    status: PairStatus
    ties: BlockPair | None
    """None for a pair that was refused."""


@dataclass(frozen=True)
class AdjustedBlock:
    scenes: Sequence[OpenScene]
    mappings: list[Mapping]
    """One for each of `scenes`. It means nothing for one that is not placed."""
    is_placed: Sequence[bool]
    is_disputed: Sequence[bool]
    pairs: list[AdjustedPair]
    newly_matched: list[CandidatePair]

    @cached_property
    def placed(self) -> list[PlacedScene]:
        rows = zip(self.scenes, self.mappings, self.is_placed, strict=True)
        return [
            PlacedScene(opened, mapping, footprint(mapping)) for opened, mapping, placed in rows if placed
        ]

    @cached_property
    def pairs_by_scene(self) -> dict[str, list[AdjustedPair]]:
        found: dict[str, list[AdjustedPair]] = {opened.name: [] for opened in self.scenes}
        for pair in self.pairs:
            found[pair.candidate.second.name].append(pair)
            if not pair.candidate.is_control:
                found[pair.candidate.first.name].append(pair)
        return found

    def scenes_read(self, resampled: Sequence[PlacedScene]) -> list[OpenScene]:
        """Those whose pixels this run has used: to match a new pair, or because they were `resampled`."""
        matched = [one for pair in self.newly_matched for one in (pair.first, pair.second)]
        names = {one.name for one in matched} | {one.opened.name for one in resampled}
        return [one for one in self.scenes if one.name in names]

    def skipped(self) -> list[SkippedScene]:
        return [
            opened.skipped(
                "disputed", "its place depends on matches that contradict each other, with no majority"
            )
            if disputed
            else opened.skipped("unconnected", _why_unconnected(self.pairs_by_scene[opened.name]))
            for opened, placed, disputed in zip(self.scenes, self.is_placed, self.is_disputed, strict=True)
            if not placed
        ]


def adjust_block(
    selection: PairSelection, runner: Runner, fixed: dict[str, Mapping] | None = None
) -> AdjustedBlock:
    """Match what is new, and place the scenes. Those whose names are `fixed` keep these mappings."""
    candidates, newly_matched = selection.match(runner)
    scenes, summaries = selection.scenes, [pair.summary() for pair in candidates]
    indexes = [index for index, summary in enumerate(summaries) if not summary.refusal]
    with runner.stage("Adjusting the block"):
        ties, block = _place(selection, [candidates[index] for index in indexes], fixed or {})
    matched = dict(zip(indexes, ties, strict=True))
    statuses: dict[int, PairStatus] = {
        index: "used" if is_used else "outvoted" if is_rejected else "unused"
        for index, is_used, is_rejected in zip(matched, block.used, block.rejected, strict=True)
    }
    pairs = [
        AdjustedPair(pair, summaries[index], statuses.get(index, "refused"), matched.get(index))
        for index, pair in enumerate(candidates)
    ]
    return AdjustedBlock(
        scenes, block.mappings, block.placed.tolist(), block.disputed.tolist(), pairs, newly_matched
    )


def _place(
    selection: PairSelection, matched: Sequence[CandidatePair], fixed: dict[str, Mapping]
) -> tuple[list[BlockPair], Block]:
    scenes, looks, has_reference = (
        selection.scenes,
        selection.looks,
        bool(selection.inputs.settings.reference),
    )
    numbers, nominal = (
        {one.name: number for number, one in enumerate(scenes)},
        [one.nominal for one in scenes],
    )
    pairs = [
        BlockPair(
            REFERENCE if pair.is_control else numbers[pair.first.name],
            numbers[pair.second.name],
            matched_pixel_px(pair.first, pair.second) * pair.summary().enlargement,
            partial(selection.tie_points, pair),
            trust,
        )
        for pair, trust in zip(matched, trust_in(matched, looks, has_reference), strict=True)
    ]
    turns = turns_of_trust(
        np.array([(pair.first, pair.second) for pair in pairs], int).reshape(-1, 2),
        [pair.summary() for pair in matched],
        np.array([looks[one.name].is_radar for one in scenes], bool),
        has_reference or bool(fixed),
    )
    settled = {numbers[name]: mapping for name, mapping in fixed.items()}
    solve = partial(_solve, nominal, selection.inputs.settings)
    return pairs, adjust_in_turns(nominal, pairs, turns, settled, has_reference, solve)


def _solve(
    nominal: Sequence[Mapping], settings: Settings, pairs: Sequence[BlockPair], has_control: bool
) -> Block:
    block = adjust(nominal, pairs, settings.model == "shift", has_control)
    if settings.model in ("shift", "affine"):
        return block
    used = [pair for pair, is_used in zip(pairs, block.used, strict=True) if is_used]
    return replace(block, mappings=fit_local_corrections(block.mappings, used, settings.point_spacing))


def _why_unconnected(pairs: Sequence[AdjustedPair]) -> str:
    if not pairs:
        return "it overlaps neither the reference nor, by enough to match, another scene"
    if any(pair.status != "refused" for pair in pairs):
        return "it matches only scenes that are left out themselves"
    partner = "the reference" if pairs[0].candidate.is_control else "a neighbour"
    return f"it matches nothing that it overlaps. With {partner}: {pairs[0].summary.refusal}"
