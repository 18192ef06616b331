"""Block adjustment: an affine correction for every scene at once, with the reference as control."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.models.block import graph as block_graph
from tilereg.models.block.equations import Equations
from tilereg.models.block.tie_points import BlockPair
from tilereg.models.mapping import Mapping

# A pair is wrong if it misses the block by this many matched pixels, plus this many times the scatter nearby.
_LEAST_TOLERANCE_PX, _SCATTERS = 1.0, 3.0
_LEAST_SCATTER_PX = 0.05
_MOST_STEPS, _SETTLED_PX = 12, 0.002
# Over terrain, the equations depend on where the points are taken to lie.
_ROUNDS, _ROUNDS_OVER_TERRAIN = 2, 4


@dataclass(frozen=True)
class Block:
    mappings: list[Mapping]
    """One for each scene. It means nothing unless the scene is `placed`."""
    placed: Array
    disputed: Array
    """The scenes whose pairs contradict each other, with no majority."""
    rejected: Array
    """The connections that the rest contradict."""
    used: Array
    """The connections that place the scenes."""


def adjust(nominal: Sequence[Mapping], connections: Sequence[BlockPair], shifts_only: bool = False) -> Block:
    """Solve by iteratively reweighted least squares: first over whole pairs, then over their points."""
    mappings, terms = list(nominal), 1 if shifts_only else 3
    if not connections:
        return Block(mappings, *np.zeros((2, len(mappings)), bool), *np.zeros((2, 0), bool))
    for _ in range(_ROUNDS_OVER_TERRAIN if any(one.raw for one in nominal) else _ROUNDS):
        equations = Equations.of(connections, mappings)
        scatter_px = equations.scatter_px()
        rejected, disputed, used = _elect(equations, scatter_px)
        solved = _fit(equations, used, scatter_px, terms)
        mappings = list(map(Mapping.with_correction, nominal, equations.corrections(solved)))
        ends = equations.ends
        del equations
    return Block(mappings, block_graph.reached(len(mappings), ends[used]), disputed, rejected, used)


def _elect(equations: Equations, scatter_px: Array) -> tuple[Array, Array, Array]:
    """Return the rejected connections, the disputed scenes, and the connections that are left to use."""
    count, ends = len(equations.centres), equations.ends
    nearby_px = _nearby(scatter_px, ends, count)
    disputed, rejected = np.zeros(count + 1, bool), np.zeros(len(ends), bool)
    while True:
        voting = equations.weight.any(axis=1) & ~disputed[ends].any(axis=1)
        voting &= block_graph.reached(count, ends[voting])[ends[:, 1]]
        rejected[voting] = _contradicted(equations, voting, nearby_px)[voting]
        used = voting & ~rejected
        doubted = block_graph.disputed(count, ends[used], ends[voting & rejected])
        if not doubted.any():
            joined = block_graph.reached(count, ends[used])
            disputed[ends[voting & rejected]] |= ~np.r_[joined, True][ends[voting & rejected]]
            return rejected, disputed[:count], used & joined[ends[:, 1]]
        disputed[:count] |= doubted


def _nearby(values: Array, ends: Array, count: int) -> Array:
    """For each connection, the largest value at its scenes and their neighbours.

    A small overlap can be flat in itself, and yet lie well off the affine model of a scene with relief.
    """
    for _ in range(2):
        largest = np.zeros(count + 1)
        np.maximum.at(largest, ends, values[:, None])
        largest[-1] = 0
        values = largest[ends].max(axis=1)
    return values


def _contradicted(equations: Equations, voting: Array, scatter_px: Array) -> Array:
    """Mark the connections that miss the block which most of them agree on. Each has one vote.

    A wrong pair is mostly wrong by a shift. So shifts come first, by least absolute misfit, and then the
    slopes follow what each pair measures within itself: no scene stretches to suit a wrong pair.
    """
    tolerance_px = _LEAST_TOLERANCE_PX * equations.pixel_px + _SCATTERS * scatter_px
    total = 1 / (scatter_px**2 + (_LEAST_SCATTER_PX * equations.pixel_px) ** 2)
    weight = equations.weight * (voting * total / np.maximum(equations.weight.sum(axis=1), 1e-30))[:, None]
    say, solved = np.ones(len(voting)), None
    for terms, power in (1, 0.5), (3, 1.0):
        for _ in range(_MOST_STEPS):
            solved = equations.solve(weight, solved, terms, say / tolerance_px**2 / total)
            misfit = equations.typical(equations.misfit_px(solved)) / tolerance_px
            before, say = say, (1 + (2 * misfit) ** 2) ** -power
            if np.all(abs(say - before)[voting] <= 0.05 * say[voting]):
                break
    return misfit > 1


def _fit(equations: Equations, used: Array, scatter_px: Array, terms: int) -> Array:
    # What no affine model can follow counts as noise, or a scene would tilt to suit one precise strip.
    weight = equations.weight * used[:, None]
    weight /= 1 + weight * scatter_px[:, None] ** 2
    solved = equations.solve(weight, None, terms)
    for _ in range(_MOST_STEPS):
        misfit_px = equations.misfit_px(solved)
        scale_px = 2 * equations.typical(misfit_px) + 0.1 * equations.pixel_px
        before, solved = (
            solved,
            equations.solve(weight / (1 + (misfit_px / scale_px[:, None]) ** 2), solved, terms),
        )
        if np.percentile(abs(solved - before).max(axis=1), 99) < _SETTLED_PX:
            break
    return solved
