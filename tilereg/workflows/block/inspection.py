"""Reads each new scene once from end to end, and sets aside those that cannot be part of the block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.io.raster.scene import Scene
from tilereg.io.results.store import Store
from tilereg.tiling.execution.runner import Runner, as_one_task_if_small
from tilereg.tiling.sampling.survey import survey
from tilereg.tiling.sampling.zero_border import ZeroBorder
from tilereg.workflows.block.inputs import OpenScene, SkippedScene

_STAGE = "Reading new scenes"


@dataclass(frozen=True)
class Inspection:
    """What is stored of a scene. `blank` is that of its `ZeroBorder`, or None if it says where its data is."""

    cell_px: int
    blank: Array | None = None
    median: float | None = None
    """Of its stored values."""
    pixels: str = ""
    """A hash of its thumbnail, which a copy of the file shares."""
    covered: float = 1
    """The share of its area that has data which no mask hides."""


def is_known(opened: OpenScene, store: Store) -> bool:
    return store.get(opened.stamp, Inspection) is not None


def unreadable(scenes: Sequence[OpenScene], store: Store, runner: Runner) -> list[SkippedScene]:
    """A half-copied file can open well, and fail only where it ends."""

    def check(opened: OpenScene) -> SkippedScene | None:
        try:
            inspected(opened, store)
        except InputError as error:
            return opened.skipped("unreadable", error)
        return None

    new = [opened for opened in scenes if not is_known(opened, store)]
    return list(filter(None, runner.side_by_side(_STAGE, check, new)))


def medians(scenes: Sequence[OpenScene], store: Store) -> dict[str, float | None]:
    """Each scene's median stored value by its name, or None if it has not been read yet."""
    return {one.name: found.median if (found := store.get(one.stamp, Inspection)) else None for one in scenes}


def inspected(opened: OpenScene, store: Store) -> Inspection:
    """What is stored of a scene. One that is new is read first."""
    if (found := store.get(opened.stamp, Inspection)) is None:
        found = as_one_task_if_small([opened.scene], _read_through, opened.scene)
        store.put(opened.stamp, found)
    return found


def zero_border(opened: OpenScene, store: Store) -> ZeroBorder | None:
    found, extent = inspected(opened, store), opened.scene.geometry.extent
    if found.blank is None:
        return None
    return ZeroBorder(extent, extent.reduced(found.cell_px), found.cell_px, found.blank)


def _read_through(scene: Scene) -> Inspection:
    # A class layer's own fill would hide a border of zeros.
    bands = scene.content.measured if scene.content.nodata is None else scene.content.bands
    surveyed = survey(scene, tuple(band.index for band in bands), scene.geometry.extent, Runner(), _STAGE)
    border = surveyed.reader.zero_border
    tone = surveyed.reader.tone
    median = float(np.exp(tone.centre) if tone.logarithmic else tone.centre) if tone else None
    return Inspection(
        surveyed.cell_px,
        border.blank if border else None,
        median,
        surveyed.stamp,
        float(surveyed.has_data.mean()),
    )
