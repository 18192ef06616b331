"""The shift field and its uncertainty, as rasters."""

from pathlib import Path

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid
from tilereg.io.raster.bands import Band, RasterContent
from tilereg.io.results.cog import write_array

_DESCRIPTION = (
    "Where the moving image's own georeferencing puts the ground, less where the reference has it, "
    "in pixels of the reference's grid along its columns and rows"
)


def shifts_content(with_uncertainty: bool) -> RasterContent:
    names = ["shift_col", "shift_row", *["uncertainty"] * with_uncertainty]
    bands = tuple(Band(index, name, unit="px") for index, name in enumerate(names, 1))
    return RasterContent(bands, np.dtype(np.float32), np.nan, tags={"DESCRIPTION": _DESCRIPTION})


def write_uncertainty(path: Path, grid: Grid, error_px: Array) -> None:
    """`error_px` is (rows, columns) on `grid`, and NaN where there is none."""
    description = "The expected radial error of the registration, as an RMS in pixels of its grid"
    band = Band(1, "uncertainty", unit="px")
    content = RasterContent((band,), np.dtype(np.float32), np.nan, tags={"DESCRIPTION": description})
    write_array(path, grid, content, error_px[None])
