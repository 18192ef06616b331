"""Finds a first lean for a scene that relief distorts too much to be matched without one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.terrain import Terrain
from tilereg.matching.matches import Matches, Status
from tilereg.models.fitting.lean import template_heights, with_lean
from tilereg.models.mapping import Mapping
from tilereg.tiling.matching.pyramid import Level

# In metres for each metre of height: radar incidence of 57°, 38° and 27°. Each has so many directions that
# no lean up to 2.4 is over 0.45 from one that is tried, which the fit to the matches then makes up.
_DIRECTIONS = {1.3: 12, 2.0: 18, 0.65: 6}
_USUAL_LEAN = 1.3
_LEAST_SHARE_DISTORTED = 0.4  # Of the points tried, so many must have failed on steep ground.
_LEAST_GAIN = 1.3
_DECISIVE_SHARE = 0.75  # No other lean is tried once so many of the points match.


def search_lean(
    matches: Matches,
    level: Level,
    start: Mapping,
    terrain: Terrain,
    match: Callable[[Level, Mapping], Matches],
) -> Mapping | None:
    """Return `start` with the lean under which one tile matches best, if that is clearly better than `matches`.

    The tile is the one where most of the level's `matches` failed on steep ground.
    """
    tried = matches[matches.status != Status.NO_DATA]
    if not len(tried):
        return None
    centre_m, _, spread_m = template_heights(start, terrain, tried)
    pixel_m = pixel_size_m(start.grid)
    distorted = ~tried.kept & (_USUAL_LEAN * spread_m > pixel_m * level.pixel_size)
    if distorted.mean() < _LEAST_SHARE_DISTORTED:
        return None
    points = tried.source / level.pixel_size
    tile = max(level.cores, key=lambda core: np.sum(distorted & core.contains(points)))
    inside = tile.contains(points)

    best, best_score = None, _LEAST_GAIN * _score(tried[inside])
    for lean in _leans():
        leaning = with_lean(start, terrain, centre_m[inside], lean / pixel_m)
        found = match(replace(level, area=tile), leaning)
        if _score(found) > best_score:
            best, best_score = leaning, _score(found)
            if found.kept.sum() >= _DECISIVE_SHARE * inside.sum():
                break
    return best


def _score(matches: Matches) -> float:
    return float(matches.confidence[matches.kept].sum())


def _leans() -> Points:
    """As (right, down). Those nearest to east and west come first, since a polar orbit looks that way."""
    rings: list[Array] = [size * np.exp(2j * np.pi * np.arange(n) / n) for size, n in _DIRECTIONS.items()]
    leans = np.concatenate(rings)
    leans = leans[np.argsort(np.abs(leans.imag).round(3), kind="stable")]
    return np.c_[leans.real, leans.imag]
