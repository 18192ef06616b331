"""Finds the bands that are worth matching, from a few patches of a scene."""

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.io.raster.scene import Scene
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile

_PATCHES_A_SIDE = 3
_PATCH_PX = 64
_TILE_PX = 512
# Of the fullest band's data. A band with less would take too much ground from the others.
_LEAST_SHARE = 0.8


def informative_bands(
    scene: Scene, bands: tuple[int, ...], window: Window, runner: Runner, stage: str
) -> tuple[int, ...]:
    """Return `bands` without those that are constant, binary, empty or largely empty in `window`, unless all are."""
    if len(bands) == 1 or window.empty:
        return bands
    reader = PlaneReader(scene.file, scene.content, bands, merged=False)
    source = Source(scene, Sampler.unmoved(reader, scene.geometry.extent))
    # Patches can miss a small island of data. Then all of the window is read.
    for parts in window.patches(_PATCHES_A_SIDE, _PATCH_PX), window.split(_TILE_PX):
        found = np.array(
            runner.gather(stage, [task(_ranges, source.tile(part), len(bands)) for part in parts])
        )
        varies = np.fmin.reduce(found[:, 1]) < np.fmax.reduce(found[:, 2])
        # A band of two values is a mask. It has no gaps, and would displace the bands that it masks.
        graded = found[:, 3].any(axis=0)
        counts = found[:, 0].sum(axis=0) * (graded if graded.any() else varies)
        if varies.any():
            return tuple(np.compress(counts >= _LEAST_SHARE * counts.max(), bands).tolist())
    return bands


def _ranges(tile: SourceTile, bands: int) -> Array:
    """Return (4, bands): the number of values, the lowest, the highest, and whether any lies between those.

    Both parts of a complex band count.
    """
    values = tile.sample().reshape(bands, -1)
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    between = (values > low[:, None]) & (values < high[:, None])
    return np.array([np.isfinite(values).sum(axis=1), low, high, between.any(axis=1)])
