"""Balances the brightness of a mosaic's scenes. Only overlaps that no earlier run has measured are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.io.results.store import Store
from tilereg.models.block.brightness import balance
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.output.composition import Layer, overlap_brightness

_STAGE = "Balancing brightness"
_RECORD = "brightness"
_PARTNERS = 8  # That each scene chooses. A scene in a grid has so many neighbours.
_SAME_PLACE_PX = 2.0  # An overlap's quartiles hardly change where its scenes move by less.


@dataclass(frozen=True)
class _Measured:
    """One row for each overlap."""

    keys: list[str]
    apart_px: Array
    """(overlaps, 2), from the first scene's centre to the second's."""
    quartiles: Array
    areas: Array


def gains_and_offsets(
    layer: Callable[[int], Layer],
    keys: Sequence[str],
    outlines: Sequence[shapely.Polygon],
    store: Store,
    runner: Runner,
) -> tuple[Array, Array] | None:
    """Return (scenes, 2, bands) gains and offsets, and the (bands,) size of a typical value. None with no overlap.

    `keys` change with the scenes' values, and `outlines` are on the output's grid.
    """
    if not (overlaps := _chosen_overlaps(keys, outlines)):
        return None
    ends, centres = np.array(overlaps), shapely.get_coordinates(shapely.centroid(outlines))
    own_keys, apart_px = (
        [digest(keys[a], keys[b]) for a, b in overlaps],
        centres[ends[:, 1]] - centres[ends[:, 0]],
    )
    rows: dict[int, tuple[Array, Array, float]] = {}
    if stored := store.get(_RECORD, _Measured):
        earlier = dict(
            zip(stored.keys, zip(stored.apart_px, stored.quartiles, stored.areas, strict=True), strict=True)
        )
        for index, key in enumerate(own_keys):
            if key in earlier and np.abs(earlier[key][0] - apart_px[index]).max() < _SAME_PLACE_PX:
                rows[index] = earlier[key]
    with runner.stage(_STAGE):
        new = [index for index in range(len(overlaps)) if index not in rows]
        found = overlap_brightness(layer, [overlaps[index] for index in new], runner, _STAGE)
        rows |= dict(zip(new, zip(apart_px[new], *found, strict=True), strict=True))
        measured = _Measured(
            own_keys, *map(np.array, zip(*(rows[index] for index in sorted(rows)), strict=True))
        )
        store.put(_RECORD, measured)
        balanced = np.stack(balance(len(keys), ends, measured.quartiles, measured.areas), axis=1)
    sizes = np.ma.median(np.ma.masked_invalid(np.abs(measured.quartiles).max(axis=2)), axis=(0, 1))
    return balanced, np.ma.masked_equal(sizes, 0).filled(1)


def _chosen_overlaps(keys: Sequence[str], outlines: Sequence[shapely.Polygon]) -> list[tuple[int, int]]:
    """A few partners for each scene, drawn by their keys: so all dates are joined, and a new one changes few."""
    tree, hashes = shapely.STRtree(outlines), np.array([int(key[:15], 16) for key in keys], np.uint64)
    chosen = set()
    for index, outline in enumerate(outlines):
        others = np.setdiff1d(tree.query(outline, "intersects"), index)
        # A product wraps around, and so orders each scene's partners differently.
        draws = (hashes[others] | np.uint64(1)) * (hashes[index] | np.uint64(1))
        chosen |= {
            (min(index, other), max(index, other)) for other in others[np.argsort(draws)[:_PARTNERS]].tolist()
        }
    return sorted(chosen)
