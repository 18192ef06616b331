"""How far apart a block's pairs put their tie points, in pixels of the reference."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tilereg.arrays import Array
from tilereg.io.results.mosaic_reports import PairSummary, SceneErrors
from tilereg.io.results.reports import Distances
from tilereg.workflows.block.adjustment import AdjustedBlock, AdjustedPair
from tilereg.workflows.block.inputs import OpenScene

_CACHED_PAIRS = 128  # A pair's second scene comes soon after its first. All would not fit in memory.


class BlockGaps:
    """Measures a pair once, for its own row of the report and for those of its scenes. Ask for the scenes first."""

    def __init__(self, block: AdjustedBlock) -> None:
        self._block, self._nominal = block, [one.nominal for one in block.scenes]
        self._gaps_px = lru_cache(_CACHED_PAIRS)(self._measure)
        self._rows: dict[AdjustedPair, PairSummary] = {}

    def of_scene(self, opened: OpenScene) -> SceneErrors:
        used = [pair for pair in self._block.pairs_by_scene[opened.name] if pair.status == "used"]
        to_reference = [self._gaps_px(pair) for pair in used if pair.candidate.is_control]
        to_neighbours = [self._gaps_px(pair) for pair in used if not pair.candidate.is_control]
        return SceneErrors(reference=_distances(to_reference), neighbours=_distances(to_neighbours))

    def of_pair(self, pair: AdjustedPair) -> PairSummary:
        if pair not in self._rows:
            self._measure(pair)
        return self._rows[pair]

    def _measure(self, pair: AdjustedPair) -> Array:
        """Note the pair's row, and return the gaps that the adjustment has left."""
        ties, summary, after_px = pair.ties, pair.summary, np.empty(0)
        first, second = pair.candidate.first.name, pair.candidate.second.name
        if ties is None:
            self._rows[pair] = PairSummary(
                first=first, second=second, status=pair.status, reason=summary.refusal
            )
            return after_px
        points = ties.read()
        if pair.status != "unused":
            after_px = ties.gaps_px(points, self._block.mappings)
        self._rows[pair] = PairSummary(
            first=first,
            second=second,
            status=pair.status,
            tiepoints=summary.kept,
            candidates=summary.candidates,
            held_out_px=round(summary.held_out_px * ties.pixel_px, 4),
            before_px=_distances([ties.gaps_px(points, self._nominal)]),
            after_px=_distances([after_px]),
        )
        return after_px


def _distances(parts: Sequence[Array]) -> Distances | None:
    return Distances.of(np.concatenate(parts)) if sum(map(len, parts)) else None
