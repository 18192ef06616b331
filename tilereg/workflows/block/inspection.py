"""Reads each new scene once from end to end, and sets aside those that cannot be part of the mosaic."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilereg.errors import InputError
from tilereg.io.raster.bands import Content
from tilereg.io.results.store import Record, State, key_of
from tilereg.tiling.execution.runner import Runner, side_by_side
from tilereg.tiling.sampling.planes import View
from tilereg.tiling.sampling.survey import survey
from tilereg.tiling.sampling.zero_border import ZeroBorder
from tilereg.workflows.block.inputs import Opened, Skipped

_STAGE = "Reading new scenes"


def is_known(scene: Opened, state: State) -> bool:
    return state.get(key_of("scene", scene.stamp)) is not None


def unreadable(scenes: Sequence[Opened], state: State, runner: Runner) -> list[Skipped]:
    """A half-copied file can open well, and fail only where it ends."""

    def check(scene: Opened) -> Skipped | None:
        try:
            _inspect(scene, state)
        except InputError as error:
            return Skipped.of(scene, "unreadable", error)
        return None

    new = [scene for scene in scenes if not is_known(scene, state)]
    return list(filter(None, side_by_side(_STAGE, check, new, runner)))


def view_of(opened: Opened, state: State, zeros_are_data: bool) -> View:
    """All bands of an inspected scene."""
    view = View.of(opened.scene, opened.scene.band_indexes(), merged=False)
    record = state.get(key_of("scene", opened.stamp)) or _inspect(opened, state)
    if zeros_are_data or "blank" not in record.arrays:
        return view
    extent, cell_px = opened.scene.geometry.extent, record.facts["cell_px"]
    return replace(
        view, zero_border=ZeroBorder(extent, extent.reduced(cell_px), cell_px, record.arrays["blank"])
    )


def _inspect(opened: Opened, state: State) -> Record:
    scene = opened.scene
    found = survey(scene, scene.band_indexes(), scene.geometry.extent, Runner(), _STAGE)
    border = found.view.zero_border
    record = Record({"cell_px": found.cell_px}, {"blank": border.blank} if border else {})
    return state.put(key_of("scene", opened.stamp), record)


def misfits(scenes: Sequence[Opened]) -> list[Skipped]:
    """The mosaic has the bands that most scenes have; in a tie, those of the one listed first."""
    kinds = [_kind(one.scene.content) for one in scenes]
    usual = max(kinds, key=Counter(kinds).__getitem__, default=None)
    return [
        Skipped.of(one, "incompatible", f"{one.scene.name} has {kind}, and the mosaic has {usual}")
        for one, kind in zip(scenes, kinds, strict=True)
        if kind != usual
    ]


def shared_content(scenes: Sequence[Opened]) -> Content:
    """Without one nodata value for all, floats get NaN and integers a mask band."""
    first, *others = (one.scene.content for one in scenes)
    same = all(repr(other.nodata) == repr(first.nodata) for other in others) and first.nodata is not None
    nodata = first.nodata if same else np.nan if first.dtype.kind in "fc" else None
    bands = tuple(
        replace(band, index=place + 1, tags=_agreed([one.bands[place].tags for one in (first, *others)]))
        for place, band in enumerate(first.bands)
    )
    tags = _agreed([one.tags for one in (first, *others)])
    return replace(first, bands=bands, nodata=nodata, masked=nodata is None, paired=False, tags=tags)


def _agreed(tags: list[dict[str, str]]) -> dict[str, str]:
    return {key: value for key, value in tags[0].items() if all(other.get(key) == value for other in tags)}


def _kind(content: Content) -> str:
    """Two scenes' values mean the same if this is the same."""
    count, scaling = len(content.bands), [(band.scale, band.offset) for band in content.bands]
    return (
        f"{count} band{'s' * (count > 1)} of {content.dtype}"
        + (f" with the scale and offset {', '.join(map(str, scaling))}" if set(scaling) != {(1, 0)} else "")
        + (f" with the palette {key_of(sorted(content.palette.items()))[:8]}" if content.palette else "")
    )
