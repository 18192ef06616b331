"""The global stage on simulated tie points: a smooth field, noise, and 5% gross errors."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from affine import Affine
from threadpoolctl import threadpool_limits

from tilereg.geometry.grid import Grid
from tilereg.matching.matches import Matches
from tilereg.models.fitting import global_stage
from tilereg.models.mapping import Mapping

_SPACING_PX = 64


def growth(_: Path) -> Iterator[str]:
    random = np.random.default_rng(0)
    for side in (100, 316, 1000):
        count, grid = side**2, Grid(side * _SPACING_PX, side * _SPACING_PX, Affine.identity(), None)
        source = (np.indices((side, side)).reshape(2, -1).T + random.random((count, 2))) * _SPACING_PX
        field = 3 * np.sin(source[:, ::-1] / 400)
        gross = random.uniform(-9, 9, (count, 2)) * (random.random((count, 1)) < 0.05)
        target = source + field + random.normal(0, 0.2, (count, 2)) + gross
        measures = np.full((4, count), [[0.5], [9], [0.2], [96]])
        matches, mapping = (
            Matches(source, target, *measures, np.zeros(count, np.uint8)),
            Mapping.nominal(grid, grid, grid.extent),
        )
        start = time.perf_counter()
        with threadpool_limits(1):
            fit = global_stage.fit(
                *global_stage.screen(matches, mapping, 1, 1), mapping, ["auto"], _SPACING_PX
            )
        seconds = time.perf_counter() - start
        error = np.sqrt(np.mean(np.sum((fit.mapping.to_image(source) - source - field) ** 2, axis=1)))
        yield f"{count:,} points: {seconds:.1f} s, {1e6 * seconds / count:.0f} µs a point; true error {error:.2f} px"
