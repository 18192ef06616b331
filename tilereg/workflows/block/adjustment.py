"""Matches and adjusts a block, and says why each scene that it cannot place is left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import shapely

from tilereg.io.results.mosaic_reports import PairStatus
from tilereg.models.block.adjustment import adjust
from tilereg.models.block.local_corrections import fit_local_corrections
from tilereg.models.block.tie_points import REFERENCE, BlockPair
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block.footprints import footprint
from tilereg.workflows.block.inputs import OpenScene, SkippedScene
from tilereg.workflows.block.pair_selection import PairSelection
from tilereg.workflows.block.pairs import CandidatePair, MatchSummary, matched_pixel_px


@dataclass(frozen=True)
class PlacedScene:
    opened: OpenScene
    mapping: Mapping
    outline: shapely.Polygon
    """On the reference's lattice, as corrected."""


@dataclass(frozen=True)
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
    newly_matched: int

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


def adjust_block(selection: PairSelection, runner: Runner) -> AdjustedBlock:
    candidates, newly_matched = selection.match(runner)
    scenes, settings = selection.scenes, selection.inputs.settings
    summaries = [pair.stored() or pair.match() for pair in candidates]
    numbers = {opened.name: number for number, opened in enumerate(scenes)}
    matched = {
        index: BlockPair(
            REFERENCE if pair.is_control else numbers[pair.first.name],
            numbers[pair.second.name],
            matched_pixel_px(pair.first, pair.second),
            partial(selection.tie_points, pair),
        )
        for index, pair in enumerate(candidates)
        if not summaries[index].refusal
    }
    with runner.stage("Adjusting the block"):
        block = adjust(
            [opened.nominal for opened in scenes], list(matched.values()), settings.model == "shift"
        )
        mappings = block.mappings
        if settings.model not in ("shift", "affine"):
            used = [ties for ties, is_used in zip(matched.values(), block.used, strict=True) if is_used]
            mappings = fit_local_corrections(mappings, used, settings.point_spacing)

    statuses: dict[int, PairStatus] = {
        index: "used" if is_used else "outvoted" if is_rejected else "unused"
        for index, is_used, is_rejected in zip(matched, block.used, block.rejected, strict=True)
    }
    pairs = [
        AdjustedPair(pair, summaries[index], statuses.get(index, "refused"), matched.get(index))
        for index, pair in enumerate(candidates)
    ]
    return AdjustedBlock(
        scenes, mappings, block.placed.tolist(), block.disputed.tolist(), pairs, newly_matched
    )


def _why_unconnected(pairs: Sequence[AdjustedPair]) -> str:
    if not pairs:
        return "it overlaps neither the reference nor, by enough to match, another scene"
    if any(pair.status != "refused" for pair in pairs):
        return "it matches only scenes that are left out themselves"
    partner = "the reference" if pairs[0].candidate.is_control else "a neighbour"
    return f"it matches nothing that it overlaps. With {partner}: {pairs[0].summary.refusal}"
