"""Measures how bright two scenes are on the ground that both show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.tiling.composition import Layer
from tilereg.tiling.runner import Runner, shared, task

_SAMPLES, _LEAST_SAMPLES = 256**2, 64


def overlap_levels(
    layer: Callable[[int], Layer], ends: Sequence[tuple[int, int]], runner: Runner, stage: str
) -> tuple[Array, Array]:
    """Return (overlaps, 2, 3, bands) quartiles, NaN where too little is shared, and each overlap's area."""
    tasks = (task(_measure, place, shared(layer(a)), shared(layer(b))) for place, (a, b) in enumerate(ends))
    _, quartiles, areas = zip(
        *sorted(runner.stream(stage, tasks, len(ends)), key=lambda one: one[0]), strict=True
    )
    return np.array(quartiles), np.array(areas)


def _measure(place: int, first: Layer, second: Layer) -> tuple[int, Array, float]:
    window = first.window & second.window
    pixel_size = max(math.sqrt(window.width * window.height / _SAMPLES), 1)
    unknown = place, np.full((2, 3, first.sampler.view.planes), np.nan), 0.0
    if window.empty:
        return unknown
    reduced = Window.around(window.lattice(2) / pixel_size)
    values = np.array(
        [replace(one.sampler, pixel_size=pixel_size).sample(reduced) for one in (first, second)]
    )
    both = np.isfinite(values).all(axis=(0, 1))
    if both.sum() < _LEAST_SAMPLES:
        return unknown
    return (
        place,
        np.percentile(values[..., both], [25, 50, 75], axis=-1).swapaxes(0, 1),
        both.sum() * pixel_size**2,
    )
