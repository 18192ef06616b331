"""Simulates a time series of optical and SAR dates, each misplaced by a known shift."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from scipy import ndimage

from tilereg.arrays import Array
from tilereg.workflows.demo.run import simulated_grid, write_job, write_simulated
from tilereg.workflows.demo.simulation import Landscape, pixel_centres, under_cloud

_KINDS = "optical", "sar", "optical", "cloudy", "sar", "optical", "sar", "optical"
_SIDE_PX = 400
_MOST_SHIFT_PX = 6
_MARGIN_PX = 2 * _MOST_SHIFT_PX  # Of ground around the dates.
_FIRST_DAY, _REVISIT = date(2024, 3, 1), timedelta(days=12)
_JOB = 'scenes = ["series/*.tif"]\noutput = "stack"\nmax_shift = 12\n'


@dataclass(frozen=True)
class SimulatedDate:
    name: str
    day: date
    pixels: Array
    """(bands, rows, columns)"""
    shift_px: Array
    """How far right and down it has to be moved to lie on the ground that it shows."""


def simulate_series(
    kinds: tuple[str, ...] = _KINDS, side_px: int = _SIDE_PX, seed: int = 7
) -> Iterator[SimulatedDate]:
    """Each of `kinds` is "optical", "sar", or "cloudy" for an optical date that shows no ground."""
    landscape = Landscape.random(side_px + 2 * _MARGIN_PX, side_px + 2 * _MARGIN_PX, seed)
    random = np.random.default_rng(seed)
    for number, kind in enumerate(kinds):
        shift_px, day = random.uniform(-_MOST_SHIFT_PX, _MOST_SHIFT_PX, 2), _FIRST_DAY + number * _REVISIT
        if kind == "sar":
            pixels = landscape.radar(pixel_centres(side_px, side_px) + _MARGIN_PX + shift_px, seed + number)[
                None
            ]
        else:
            moved = np.stack(
                [ndimage.shift(band, -shift_px[::-1], mode="nearest") for band in landscape.colour]
            )
            shown = moved[:, _MARGIN_PX:-_MARGIN_PX, _MARGIN_PX:-_MARGIN_PX] * random.uniform(0.85, 1.15)
            pixels = replace(landscape, colour=shown).optical(seed + number)
        if kind == "cloudy":
            pixels = under_cloud(pixels, -side_px, -side_px, seed + number)
        yield SimulatedDate(
            f"simulated_{kind.replace('cloudy', 'optical')}_{day:%Y%m%d}", day, pixels, shift_px
        )


def write_series(folder: str | os.PathLike[str]) -> Path:
    """Write eight misplaced dates, one of them cloudy, and a job with no reference. Return the job."""
    folder = Path(folder).expanduser()
    for one in simulate_series():
        write_simulated(folder / "series" / f"{one.name}.tif", one.pixels, simulated_grid(_SIDE_PX, _SIDE_PX))
    return write_job(folder / "stack.toml", _JOB)
