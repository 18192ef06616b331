"""Measures the ground that two surveyed scenes have in common: where it is, and how wide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.tiling.matching.tile_pair import SurveyedScene

_PROBES_A_SIDE = 128
_ISLAND_SHARE = (
    0.75  # Data that spans less than this of a surveyed area's width and of its height is an island.
)


@dataclass(frozen=True)
class Ground:
    """All is in pixels of the grid."""

    region: Window
    """The part of the grid to match."""
    side_px: float
    """The shorter side of the data that both images hold."""
    room_px: float
    """The same, with the masked ground and the sea around an island, over which a search may still move."""


def measure_ground(
    scenes: Sequence[SurveyedScene], region: Window, reach_px: int, footprints: Window
) -> Ground:
    """Measure the reference and the moving image within `region`, where that may be `reach_px` off.

    `footprints` is the part of the grid that both rasters cover, with or without data.
    """
    islands = [_island(scene) for scene in scenes]
    near_islands = region
    for island, slack_px in zip(islands, (0, reach_px), strict=True):
        near_islands &= island.padded(slack_px) if island else region
    if any(islands) and not near_islands.empty:
        # Two copies of an island may hardly touch until one is moved, so each is measured alone.
        around = near_islands.padded(reach_px)
        sides = (
            _shorter_side(_covered([one], part), part)
            for one, part in zip(scenes, (near_islands, around), strict=True)
        )
        return Ground(near_islands, min(sides), min(footprints.shape))
    side_px = _shorter_side(_covered(scenes, region), region)
    if scenes[0].scene.area is not None:
        return Ground(region, side_px, max(side_px, min(footprints.shape)))
    if any(one.scene.masks for one in scenes):
        return Ground(region, side_px, _shorter_side(_covered(scenes, region, even_if_masked=True), region))
    return Ground(region, side_px, side_px)


def common_ground(scenes: Sequence[SurveyedScene], region: Window) -> Points:
    """An even lattice of the grid positions in `region` at which all of the scenes have data."""
    return _probes(region)[_covered(scenes, region).ravel()]


def probe_spacing_px(region: Window) -> float:
    """The longer of that lattice's two steps."""
    return max(region.shape) / _PROBES_A_SIDE


def _island(scene: SurveyedScene) -> Window | None:
    """The part of the grid that holds a scene's data, if that is a small part of what was surveyed."""
    survey = scene.survey
    data, surveyed = survey.data_window, survey.cells.enlarged(survey.cell_px)
    inside = data.padded(1) & surveyed == data.padded(1)
    if not inside or max(np.divide(data.shape, surveyed.shape)) >= _ISLAND_SHARE:
        return None
    on_grid = scene.mapping.to_grid(data.lattice(9))
    return Window.around(on_grid) if np.isfinite(on_grid).all() else None


def _probes(region: Window) -> Points:
    shares = (np.arange(_PROBES_A_SIDE) + 0.5) / _PROBES_A_SIDE
    axes = shares * region.width + region.left, shares * region.height + region.top
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def _covered(scenes: Sequence[SurveyedScene], region: Window, even_if_masked: bool = False) -> Array:
    """Whether all of the scenes have data at each of the region's probes, as (rows, columns)."""
    probes = _probes(region)
    covered = np.ones(len(probes), bool)
    for scene in scenes:
        covered[covered] = scene.survey.covers(scene.mapping.to_image(probes[covered]), even_if_masked)
    return covered.reshape(_PROBES_A_SIDE, -1)


def _shorter_side(covered: Array, region: Window) -> float:
    """The width of a rectangle with the ground's area and length or, if it lies in pieces, of the widest piece."""
    if not covered.any():
        return 0
    step = np.divide(region.shape, _PROBES_A_SIDE)
    length = ((np.ptp(np.argwhere(covered), axis=0) + 1) * step).max()
    widest = 2 * (ndimage.distance_transform_edt(np.pad(covered, 1), step).max() - step.max())
    return float(max(covered.sum() * step.prod() / length, widest))
