"""Measures how bright two scenes are on the ground that both show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.tiling.composition import Cut, Source
from tilereg.tiling.runner import Runner, task

_SAMPLES, _LEAST_SAMPLES = 256**2, 64


def overlap_levels(
    source: Callable[[int], Source], ends: Sequence[tuple[int, int]], runner: Runner, stage: str
) -> tuple[Array, Array]:
    """Return (overlaps, 2, 3, bands) quartiles, NaN where too little is shared, and each overlap's area."""
    tasks = (_planned(place, source(first), source(second)) for place, (first, second) in enumerate(ends))
    _, quartiles, areas = zip(
        *sorted(runner.stream(stage, tasks, len(ends)), key=lambda one: one[0]), strict=True
    )
    return np.array(quartiles), np.array(areas)


def _planned(place: int, *sources: Source) -> Delayed:
    window = sources[0].layer.window & sources[1].layer.window
    size = max(math.sqrt(window.width * window.height / _SAMPLES), 1)
    reduced = [
        Source(replace(one.layer, sampler=replace(one.layer.sampler, pixel_size=size)), one.scene)
        for one in sources
    ]
    return task(_measure, place, [one.cut(Window.around(window.lattice(2) / size)) for one in reduced], size)


def _measure(place: int, cuts: list[Cut], pixel_size: float) -> tuple[int, Array, float]:
    values = np.array([cut.sample() for cut in cuts])
    both = np.isfinite(values).all(axis=(0, 1))
    if both.sum() < _LEAST_SAMPLES:
        return place, np.full((2, 3, values.shape[1]), np.nan), 0.0
    return (
        place,
        np.percentile(values[..., both], [25, 50, 75], axis=-1).swapaxes(0, 1),
        both.sum() * pixel_size**2,
    )
