"""Which scenes of a block can be trusted, judged by how they are connected. The reference is node −1."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from tilereg.arrays import Array


def reached(count: int, ends: Array) -> Array:
    """Mark the scenes that a chain of these (pairs, 2) joins to the reference."""
    found = np.zeros(count + 1, bool)
    found[_tree(count, ends)[0]] = True
    return found[:count]


def groups(count: int, ends: Array) -> Array:
    """A number for each scene, which those share that these (pairs, 2) of scenes join."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def best_connected(count: int, ends: Array) -> int:
    """The scene with the most pairs in the largest group that these (pairs, 2) of scenes join."""
    group = groups(count, ends)
    in_largest = group == np.bincount(group).argmax()
    return int(np.argmax(np.bincount(ends.ravel(), minlength=count) * in_largest))


def disputed(count: int, accepted: Array, rejected: Array, held: Array | None = None) -> Array:
    """Mark the scenes for which a rejected pair is not outvoted, so that it may be the right one.

    Scenes that contradict several others are marked first and alone, since they may be the whole cause.
    The scenes that are `held` are beyond dispute, and so count as parts of the reference.
    """
    if held is not None:
        merged = np.r_[np.where(held, -1, np.arange(count)), -1]
        accepted, rejected = (ends[ends[:, 0] != ends[:, 1]] for ends in (merged[accepted], merged[rejected]))
    # A scene that has lost all its pairs still shows that those contradict each other.
    while True:
        ends_reached = np.r_[reached(count, accepted), True][rejected].sum(axis=1)
        if not (ends_reached == 1).any():
            break
        bridge = np.argmax(ends_reached == 1)
        accepted, rejected = np.r_[accepted, rejected[[bridge]]], np.delete(rejected, bridge, axis=0)
    votes_for = np.bincount(accepted[accepted >= 0], minlength=count)
    votes_against = np.bincount(rejected[rejected >= 0], minlength=count)
    outvoted = (votes_against >= 2) & (votes_against >= votes_for)
    if outvoted.any():
        return outvoted & (votes_against == votes_against[outvoted].max())
    # Otherwise, a rejected pair is one against one with each single pair that it bypasses.
    order, parents = _tree(count, accepted)
    crossing_for, crossing_against = (_crossing(ends, order, parents) for ends in (accepted, rejected))
    undecided = np.zeros(count + 1, bool)
    for scene in order[1:]:
        undecided[scene] = undecided[parents[scene]] or (
            crossing_for[scene] == 1 and crossing_against[scene] > 0
        )
    return undecided[:count]


def _tree(count: int, ends: Array) -> tuple[Array, Array]:
    """The nodes in order of their distance from the reference, which is node `count` here, and their parents."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple((ends % (count + 1)).T)), shape=(count + 1,) * 2)
    return breadth_first_order(graph, count, directed=False)


def _crossing(ends: Array, order: Array, parents: Array) -> Array:
    """For each node of the tree, how many pairs lead out of the branch that hangs from it."""
    depth, crossing = np.full(len(parents), -1), np.zeros(len(parents), int)
    depth[order[0]] = 0
    for node in order[1:]:
        depth[node] = depth[parents[node]] + 1
    climbing = (ends % len(parents))[(depth[ends] >= 0).all(axis=1)]
    # Both ends climb until they meet.
    while len(climbing := climbing[climbing[:, 0] != climbing[:, 1]]):
        deeper = np.arange(len(climbing)), depth[climbing].argmax(axis=1)
        np.add.at(crossing, climbing[deeper], 1)
        climbing[deeper] = parents[climbing[deeper]]
    return crossing
