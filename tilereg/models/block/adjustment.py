"""Block adjustment: an affine correction for every scene at once, with the reference as control."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tilereg.arrays import Array
from tilereg.models.block import graph
from tilereg.models.block.equations import Equations
from tilereg.models.block.tie_points import REFERENCE, BlockPair, Trust
from tilereg.models.mapping import Mapping

LEAST_TOLERANCE_PX = 1.0  # A pair is an outlier if it misses the block by this many matched pixels,
TOLERANCE_SCATTERS = 3.0  # plus this many times the scatter nearby.
_LEAST_SCATTER_PX = 0.05  # Keeps a pair that happens to fit exactly from taking all the weight.
# By a pair's trust. All of a scene's plain pairs together stay far below one that is firm.
_VOTES = np.array([0.002, 0.01, 1])
_MOST_LEAN_PX = 16.0  # In matched pixels. Relief and buildings put no two passes further apart.
_MAX_STEPS = 12  # Of reweighting.
_CONVERGED_PX = 0.002  # Far below any tie point's error.
_ROUNDS = 2  # Of linearising.
_ROUNDS_OVER_TERRAIN = 4  # There, the equations depend on where the points are taken to lie.


@dataclass(frozen=True)
class Block:
    """An adjusted block: masks of its (scenes,) and (pairs,), and the corrected mappings."""

    placed: Array
    """The scenes that the `used` pairs join to the reference, or else the largest group that they join."""
    disputed: Array
    """The scenes whose pairs contradict each other, with no majority."""
    rejected: Array
    """The pairs that the rest contradict."""
    used: Array
    mappings: list[Mapping] = field(default_factory=list)
    """One for each scene. It means nothing unless the scene is `placed`."""


def adjust(
    nominal: Sequence[Mapping],
    pairs: Sequence[BlockPair],
    shifts_only: bool = False,
    has_control: bool = True,
) -> Block:
    """Solve by iteratively reweighted least squares: first over whole pairs, then over their points.

    Without control, the largest group of scenes is placed, and keeps its mean position.
    """
    mappings, terms = list(nominal), 1 if shifts_only else 3
    if not pairs:
        no_scenes, no_pairs = np.zeros(len(mappings), bool), np.zeros(0, bool)
        return Block(no_scenes, no_scenes, no_pairs, no_pairs, mappings)
    for _ in range(_ROUNDS_OVER_TERRAIN if any(one.raw for one in nominal) else _ROUNDS):
        equations = Equations.of(pairs, mappings)
        scatter_px = equations.scatter_px()
        block = _select_pairs(equations, scatter_px, np.array([pair.trust for pair in pairs]), has_control)
        solved = _fit(equations, block.used, scatter_px, terms)
        if block.placed.any() and not has_control:
            solved[:, 0] -= solved[block.placed, 0].mean()
        mappings = list(map(Mapping.with_correction, nominal, equations.corrections(solved)))
        del equations  # Or two rounds' equations would be in memory at once.
    return replace(block, mappings=mappings)


def _select_pairs(equations: Equations, scatter_px: Array, trust: Array, has_control: bool) -> Block:
    """Reject the outlying pairs, leaving out disputed scenes until none is left. It gives no mappings."""
    count, ends = len(equations.centres), equations.ends
    nearby_px = _largest_nearby(scatter_px, ends, count)
    tolerance_px = LEAST_TOLERANCE_PX * equations.pixel_px + TOLERANCE_SCATTERS * nearby_px
    disputed, rejected = np.zeros(count + 1, bool), np.zeros(len(ends), bool)

    def rooted(chosen: Array) -> Array:
        """The chosen pairs' ends. Without control, the best connected scene stands in for the reference."""
        if has_control or not chosen.any():
            return ends[chosen]
        return np.r_[ends[chosen], [(REFERENCE, graph.best_connected(count, ends[chosen]))]]

    while True:
        active: Array = np.any(equations.weight, axis=1) & ~disputed[ends].any(axis=1)
        active &= graph.reached(count, rooted(active))[ends[:, 1]]
        misfit_px = _vote(equations, active, trust, nearby_px, tolerance_px)
        far = misfit_px > tolerance_px + _MOST_LEAN_PX * equations.pixel_px
        if (
            doubted := (trust == Trust.FIRM) & _contradicted_by_all(count, ends, active, far)[ends[:, 1]]
        ).any():
            trust = np.where(doubted, Trust.PLAIN, trust)
            continue
        rejected[active] = (misfit_px > tolerance_px)[active]
        used = active & ~rejected
        # A weak pair puts no scene in dispute where better ones join its ends.
        group = graph.groups(count + 1, ends[used & (trust > Trust.WEAK)] % (count + 1))
        overruled = (trust == Trust.WEAK) & (group[ends[:, 0]] == group[ends[:, 1]])
        rejected_ends = ends[active & rejected & ~overruled]
        held = graph.reached(count, ends[used & (trust == Trust.FIRM)])
        newly_disputed = graph.disputed(count, rooted(used), rejected_ends, held)
        if not newly_disputed.any():
            break
        disputed[:count] |= newly_disputed
    placed = graph.reached(count, rooted(used))
    disputed[rejected_ends] |= ~np.r_[placed, True][rejected_ends]
    return Block(placed, disputed[:count], rejected, used & placed[ends[:, 1]])


def _contradicted_by_all(count: int, ends: Array, active: Array, far: Array) -> Array:
    """Mark the scenes that have several pairs with other scenes, all of which are `far` from the block."""
    ties = active & (ends[:, 0] != REFERENCE)
    all_ties, far_ties = (np.bincount(ends[some].ravel(), minlength=count) for some in (ties, ties & far))
    return (all_ties >= 2) & (far_ties == all_ties)


def _largest_nearby(values: Array, ends: Array, count: int) -> Array:
    """For each pair, the largest value at its scenes and their neighbours.

    A small overlap can be flat in itself, and yet lie well off the affine model of a scene with relief.
    """
    for _ in range(2):
        largest = np.zeros(count + 1)
        np.maximum.at(largest, ends, values[:, None])
        largest[-1] = 0
        values = largest[ends].max(axis=1)
    return values


def _vote(equations: Equations, active: Array, trust: Array, scatter_px: Array, tolerance_px: Array) -> Array:
    """How far each pair misses the block that most pairs agree on, the more trusted ones first.

    A wrong pair is mostly wrong by a shift. So shifts come first, by least absolute misfit, and then the
    slopes follow what each pair measures within itself: no scene stretches to suit a wrong pair.
    """
    pair_weight = 1 / (scatter_px**2 + (_LEAST_SCATTER_PX * equations.pixel_px) ** 2)
    scale = active * pair_weight / np.maximum(equations.weight.sum(axis=1), 1e-30)
    weight = equations.weight * scale[:, None]
    mean_share = _VOTES[trust] / _VOTES[trust.max()] / tolerance_px**2 / pair_weight
    robust_weight, solved = np.ones(len(active)), None
    for terms, power in (1, 0.5), (3, 1.0):
        for _ in range(_MAX_STEPS):
            solved = equations.solve(weight, solved, terms, robust_weight * mean_share)
            misfit = equations.median(equations.misfit_px(solved)) / tolerance_px
            before, robust_weight = robust_weight, (1 + (2 * misfit) ** 2) ** -power
            if np.all(abs(robust_weight - before)[active] <= 0.05 * robust_weight[active]):
                break
    return misfit * tolerance_px


def _fit(equations: Equations, used: Array, scatter_px: Array, terms: int) -> Array:
    """Solve the used pairs' equations, with Cauchy weights against outlying cells."""
    # What no affine model can follow counts as noise, or a scene would tilt to suit one precise strip.
    weight = equations.weight * used[:, None]
    weight /= 1 + weight * scatter_px[:, None] ** 2
    solved = equations.solve(weight, None, terms)
    for _ in range(_MAX_STEPS):
        misfit_px = equations.misfit_px(solved)
        scale_px = 2 * equations.median(misfit_px) + 0.1 * equations.pixel_px
        cauchy_weight = weight / (1 + (misfit_px / scale_px[:, None]) ** 2)
        before, solved = solved, equations.solve(cauchy_weight, solved, terms)
        if np.percentile(abs(solved - before).max(axis=1), 99) < _CONVERGED_PX:
            break
    return solved
