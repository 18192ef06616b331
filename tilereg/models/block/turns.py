"""Adjusts a block in turns, the most trusted scenes first. A scene that has its place is control for the rest."""

from collections.abc import Callable, Sequence

import numpy as np

from tilereg.arrays import Array
from tilereg.models.block.adjustment import LEAST_TOLERANCE_PX, TOLERANCE_SCATTERS, Block
from tilereg.models.block.tie_points import BlockPair
from tilereg.models.mapping import Mapping

Solver = Callable[[Sequence[BlockPair], bool], Block]
"""Adjusts the scenes of some pairs, given whether anything has a place yet."""


def adjust_in_turns(
    nominal: Sequence[Mapping],
    pairs: Sequence[BlockPair],
    turns: Sequence[Array],
    fixed: dict[int, Mapping],
    has_reference: bool,
    solve: Solver,
) -> Block:
    """Each of `turns` marks the (scenes,) that may be placed in it. The `fixed` scenes stay as they are."""
    mappings = [fixed.get(scene, mapping) for scene, mapping in enumerate(nominal)]
    ends = np.array([(pair.first, pair.second) for pair in pairs], int).reshape(-1, 2)
    placed, disputed = np.isin(np.arange(len(nominal)), list(fixed)), np.zeros(len(nominal), bool)
    used, rejected = np.zeros((2, len(pairs)), bool)
    for index in np.flatnonzero(np.r_[placed, True][ends].all(axis=1)).tolist():
        used[index] = _agrees(pairs[index], mappings)
        rejected[index] = not used[index]
    for turn in turns:
        free, known = np.r_[turn & ~placed & ~disputed, False], np.r_[placed, True]
        chosen = np.flatnonzero((free | known)[ends].all(axis=1) & free[ends].any(axis=1)).tolist()
        has_control = has_reference or bool(placed.any())
        if not chosen:
            # Where the first scenes match only those of later turns, one of them holds the block.
            partners = np.bincount(ends[ends >= 0], minlength=len(free)) * free
            if not has_control and partners.any():
                placed[partners.argmax()] = True
            continue
        found = solve([_as_control(pairs[index], placed, mappings) for index in chosen], has_control)
        for scene in np.flatnonzero(found.placed).tolist():
            mappings[scene] = found.mappings[scene]
        placed, disputed = placed | found.placed, disputed | found.disputed
        used[chosen], rejected[chosen] = found.used, found.rejected
    return Block(placed, disputed, rejected, used, mappings)


def _as_control(pair: BlockPair, placed: Array, mappings: Sequence[Mapping]) -> BlockPair:
    """A placed scene's pairs keep the trust that they had: it is no more of a reference for having come first."""
    known = next((scene for scene in pair.scenes if placed[scene]), None)
    return pair if known is None else pair.with_fixed(known, mappings[known])


def _agrees(pair: BlockPair, mappings: Sequence[Mapping]) -> bool:
    """Whether a pair bears out two places that are already settled."""
    points = pair.read()
    apart_px = mappings[pair.second].to_grid(points.second_px) - pair.ground_px(points, mappings)
    shift_px = np.nanmedian(apart_px, axis=0)
    scatter_px = np.nanmedian(np.hypot(*(apart_px - shift_px).T))
    return bool(np.hypot(*shift_px) <= LEAST_TOLERANCE_PX * pair.pixel_px + TOLERANCE_SCATTERS * scatter_px)
