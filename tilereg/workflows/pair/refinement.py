"""Fits the displacement field to the last level's patches, with each block as a task."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.matching.method import PATCH_PX
from tilereg.models.field.cells import Cells, Field
from tilereg.models.field.process import fit_block
from tilereg.models.field.uncertainty import ErrorMap
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.fitting.refinement import Evidence, Refined, refine
from tilereg.models.mapping import Mapping
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner, Task
from tilereg.tiling.sampling.survey import Survey
from tilereg.workflows.pair.coarse_to_fine import LevelResult

_STAGE = "Following the ground"
_MOST_BLOCKS_A_TASK = 4
_TOLERANCE_PX = 0.04  # A shift or an affine model that comes this near to the field is taken in its place.
_RAW_TOLERANCE_PX = 0.2  # For a raw scene it is worth more, since an RPC can carry it.
_MOST_MAP_CELLS = 1024  # A side.


@dataclass(frozen=True)
class Uncertainty:
    """The expected radial error over the output, in its pixels."""

    grid: Grid
    error_px: Array
    """(rows, columns) of `grid`; NaN beyond the moving image."""
    in_output: Array
    """Which cells the moving image has data for."""

    @property
    def over_output_px(self) -> Array:
        return self.error_px[self.in_output]

    def at(self, ground: Points) -> Array:
        """The value of the cell that holds each (n, 2) position in the grid's CRS; NaN where there is none."""
        cells = self.grid.to_pixel(ground)
        inside, found = self.grid.extent.contains(cells), np.full(len(ground), np.nan)
        column, row = cells[inside].astype(int).T
        found[inside] = self.error_px[row, column]
        return found


def refine_level(result: LevelResult, fit: Fit, area: Window, settings: Settings, runner: Runner) -> Refined:
    """`fit` is the level's fit to its tie points, and `area` the part of the grid that will be written."""
    with runner.stage(_STAGE):
        evidence = runner.call(
            Evidence.of, result.patches, result.start, fit, area, PATCH_PX, result.level.pixel_size
        )
        field = evidence.fit(partial(_fit_in_tasks, runner))
        tolerance_px = _RAW_TOLERANCE_PX if fit.mapping.raw else _TOLERANCE_PX
        return runner.call(refine, fit, evidence, field, _kinds(settings), tolerance_px)


def _kinds(settings: Settings) -> Sequence[str]:
    """Any other model, and any that a network has checked, is fitted to the tie points, as in the papers."""
    return [settings.model] if settings.model in ("auto", "smooth") and settings.cross_check == "none" else []


def _fit_in_tasks(runner: Runner, blocks: list[Cells], free_kernels: int) -> list[Field]:
    count = min(max(len(blocks) // (4 * runner.threads), 1), _MOST_BLOCKS_A_TASK)
    groups = (blocks[first : first + count] for first in range(0, len(blocks), count))
    tasks = [Task.of(_fit_blocks, group, free_kernels) for group in groups]
    return list(chain.from_iterable(runner.gather(_STAGE, tasks)))


def _fit_blocks(blocks: list[Cells], free_kernels: int) -> list[Field]:
    return [fit_block(block, free_kernels) for block in blocks]


def map_uncertainty(error: ErrorMap, mapping: Mapping, footprint: Window, moving: Survey) -> Uncertainty:
    cell_px = max(int(error.lattice.cell_px), -(-max(footprint.shape) // _MOST_MAP_CELLS))
    cells = footprint.reduced(cell_px)
    corners = (np.indices(cells.shape)[::-1].reshape(2, -1).T + cells.origin) * cell_px
    # A cell that the footprint's edge cuts is judged by its part inside.
    centres = np.clip(corners + cell_px / 2, footprint.origin, (footprint.right - 1, footprint.bottom - 1))
    at = mapping.in_frame(centres)
    image_px = mapping.adjusted(mapping.from_frame(at))
    margin_px = int(np.ceil(cell_px * np.abs(mapping.frame[:2] + mapping.frame[3:5]).max()))
    error_px = np.where(mapping.image.extent.padded(margin_px).contains(image_px), error.at(at), np.nan)
    in_output = moving.covers(image_px) & np.isfinite(error_px)
    return Uncertainty(
        mapping.grid.part(cells, cell_px),
        error_px.astype(np.float32).reshape(cells.shape),
        (in_output if in_output.any() else np.isfinite(error_px)).reshape(cells.shape),
    )
