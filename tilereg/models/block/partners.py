"""Chooses a few partners for each scene, so that a block's pairs grow in proportion to its scenes.

Scenes come in order of time, and each chooses among the earlier ones. So a new date changes no earlier choice.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from itertools import islice

import numpy as np
import shapely

from tilereg.arrays import Array
from tilereg.models.block import graph

# How many dates back a scene's partners of the same track lie. The long steps keep a long series from drifting.
_LAGS = (1, 2, 5, 11)
_PICKS = len(_LAGS)  # As many later scenes pick it in turn.
_MOST_PARTNERS = 10  # A scene with so many is picked only where nothing else would join two tracks.
_ENOUGH_PARTNERS = 3  # With fewer, a wrong pair could not be outvoted.
_RETRIES = 2  # In each round, for a scene that has matched nothing.
_SAME_GROUND = 0.7  # Intersection over union.
_RECENT = 3  # How many of another track's latest scenes are considered.
_NEW_GROUND = 0.5  # The share of an overlap that no partner may cover yet, for it to need a pair of its own.


def choose_partners(outlines: Sequence[shapely.Polygon], kinds: Sequence[Hashable]) -> list[tuple[int, int]]:
    """Return (earlier, later) indexes of scenes whose outlines intersect.

    A track is the scenes of one kind over the same ground. Most pairs lie within a track, since those match best.
    """
    shapes = np.array(outlines, object)
    track_of = _tracks(shapes, kinds)
    founders = np.flatnonzero(track_of == np.arange(len(shapes)))
    tree, choice = shapely.STRtree(shapes[founders]), _Choice(shapes, track_of)
    for scene, outline in enumerate(shapes):
        choice.add(scene, founders[tree.query(outline, "intersects")].tolist())
    return choice.pairs


def further_partners(
    outlines: Sequence[shapely.Polygon],
    kinds: Sequence[Hashable],
    matched: Sequence[tuple[int, int]],
    tried: Collection[tuple[int, int]],
) -> list[tuple[int, int]]:
    """More pairs, after some of those `tried` have not `matched`, as when dates are cloudy.

    The scenes that have matched choose again among themselves, and each of the others tries a few of them.
    """
    shapes, ends = np.array(outlines, object), np.array(matched, int).reshape(-1, 2)
    partners, group = np.bincount(ends.ravel(), minlength=len(shapes)), graph.groups(len(shapes), ends)
    good = np.flatnonzero(partners)
    again = [
        good[list(pair)]
        for pair in choose_partners(shapes[good].tolist(), [kinds[scene] for scene in good.tolist()])
    ]
    pairs = [
        (int(first), int(second))
        for first, second in again
        if group[first] != group[second] or min(partners[[first, second]]) < _ENOUGH_PARTNERS
    ]
    tree, tries = shapely.STRtree(shapes[good]), Counter(scene for pair in tried for scene in pair)
    for scene in np.flatnonzero(partners == 0).tolist():
        near = good[tree.query(shapes[scene], "intersects")].tolist()
        near.sort(key=lambda other: (kinds[other] != kinds[scene], abs(other - scene), other))
        untried = (pair for other in near if (pair := (min(scene, other), max(scene, other))) not in tried)
        pairs += islice(untried, _RETRIES if tries[scene] < _MOST_PARTNERS else 0)
    return pairs


def _tracks(shapes: Array, kinds: Sequence[Hashable]) -> Array:
    """For each scene, the first scene of its track."""
    tree, track_of = shapely.STRtree(shapes), np.full(len(shapes), -1)
    for scene, outline in enumerate(shapes):
        if track_of[scene] < 0:
            near = tree.query(outline)
            near = np.array(
                [other for other in near[track_of[near] < 0] if kinds[other] == kinds[scene]], int
            )
            shared = shapely.area(shapely.intersection(shapes[near], outline))
            union = shapely.area(shapes[near]) + outline.area - shared
            track_of[near[shared >= _SAME_GROUND * union]] = track_of[scene] = scene
    return track_of


class _Choice:
    """The pairs of the scenes that have been added so far."""

    def __init__(self, shapes: Array, track_of: Array) -> None:
        self._shapes, self._track_of = shapes, track_of.tolist()
        self._members: dict[int, list[int]] = defaultdict(list)
        self._partners: Counter[int] = Counter()
        self._links: Counter[frozenset[int]] = Counter()
        self.pairs: list[tuple[int, int]] = []

    def add(self, scene: int, near_tracks: list[int]) -> None:
        track = self._track_of[scene]
        others = self._of_other_tracks(scene, [other for other in near_tracks if other != track])
        picked = self._of_own_track(track, _PICKS - bool(others))
        uncovered = self._shapes[scene]
        for other, overlap in others:
            if len(picked) >= _PICKS or self._partners[other] >= _MOST_PARTNERS:
                is_joined = self._links[self._link(scene, other)] > 0
                if is_joined or (overlap & uncovered).area < _NEW_GROUND * overlap.area:
                    continue
            picked.append(other)
            uncovered -= overlap
        for other in picked:
            self.pairs.append((other, scene))
            self._partners.update((other, scene))
            self._links[self._link(scene, other)] += 1
        self._members[track].append(scene)

    def _of_own_track(self, track: int, count: int) -> list[int]:
        """Where the track is too short for a lag, a shorter one stands in."""
        earlier = self._members[track]
        lags = [lag for lag in dict.fromkeys([*_LAGS[:count], *range(1, count + 1)]) if lag <= len(earlier)]
        return [earlier[-lag] for lag in lags[:count]]

    def _of_other_tracks(self, scene: int, tracks: list[int]) -> list[tuple[int, shapely.Geometry]]:
        """A recent scene of each track, with its overlap: the least joined tracks first, then the largest."""
        recent = (self._members[track][-_RECENT:][::-1] for track in sorted(tracks))
        others = [min(scenes, key=self._partners.__getitem__) for scenes in recent if scenes]
        overlaps = shapely.intersection(self._shapes[others], self._shapes[scene])
        found = [(other, overlap) for other, overlap in zip(others, overlaps, strict=True) if overlap.area]
        return sorted(found, key=lambda one: (self._links[self._link(scene, one[0])], -one[1].area))

    def _link(self, scene: int, other: int) -> frozenset[int]:
        return frozenset((self._track_of[scene], self._track_of[other]))
