"""Reads each new scene once from end to end, and sets aside those that cannot be part of the block."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.io.raster.bands import RasterContent
from tilereg.io.raster.scene import Scene
from tilereg.io.results.store import Store
from tilereg.tiling.execution.runner import Runner, as_one_task_if_small
from tilereg.tiling.sampling.survey import survey
from tilereg.tiling.sampling.zero_border import ZeroBorder
from tilereg.workflows.block.inputs import OpenScene, SkippedScene

_STAGE = "Reading new scenes"


@dataclass(frozen=True)
class _Inspection:
    """The stored part of a `ZeroBorder`. `blank` is None for a scene that says itself where its data is."""

    cell_px: int
    blank: Array | None = None


def is_known(opened: OpenScene, store: Store) -> bool:
    return store.get(opened.stamp, _Inspection) is not None


def unreadable(scenes: Sequence[OpenScene], store: Store, runner: Runner) -> list[SkippedScene]:
    """A half-copied file can open well, and fail only where it ends."""

    def check(opened: OpenScene) -> SkippedScene | None:
        try:
            _inspect(opened, store)
        except InputError as error:
            return opened.skipped("unreadable", error)
        return None

    new = [opened for opened in scenes if not is_known(opened, store)]
    return list(filter(None, runner.side_by_side(_STAGE, check, new)))


def zero_border(opened: OpenScene, store: Store) -> ZeroBorder | None:
    found, extent = (
        store.get(opened.stamp, _Inspection) or _inspect(opened, store),
        opened.scene.geometry.extent,
    )
    return (
        None
        if found.blank is None
        else ZeroBorder(extent, extent.reduced(found.cell_px), found.cell_px, found.blank)
    )


def _inspect(opened: OpenScene, store: Store) -> _Inspection:
    found = as_one_task_if_small([opened.scene], _read_through, opened.scene)
    store.put(opened.stamp, found)
    return found


def _read_through(scene: Scene) -> _Inspection:
    surveyed = survey(scene, scene.band_indexes(), scene.geometry.extent, Runner(), _STAGE)
    border = surveyed.reader.zero_border
    return _Inspection(surveyed.cell_px, border.blank if border else None)


def incompatible(scenes: Sequence[OpenScene]) -> list[SkippedScene]:
    """The mosaic has the bands that most scenes have; in a tie, those of the one listed first."""
    kinds = [_describe_bands(one.scene.content) for one in scenes]
    usual = max(kinds, key=Counter(kinds).__getitem__, default=None)
    return [
        one.skipped("incompatible", f"{one.scene.name} has {kind}, and the mosaic has {usual}")
        for one, kind in zip(scenes, kinds, strict=True)
        if kind != usual
    ]


def shared_content(scenes: Sequence[OpenScene]) -> RasterContent:
    """The output's bands. Without one nodata value for all scenes, floats get NaN and integers a mask band."""
    contents = [one.scene.content for one in scenes]
    contents = [content.as_output() if content.calibration else content for content in contents]
    first, nodata = contents[0], contents[0].nodata
    if nodata is None or len({repr(content.nodata) for content in contents}) > 1:
        nodata = np.nan if first.dtype.kind in "fc" else None
    bands = tuple(
        replace(band, index=index + 1, tags=_common_tags([content.bands[index].tags for content in contents]))
        for index, band in enumerate(first.bands)
    )
    tags = _common_tags([content.tags for content in contents])
    return replace(first, bands=bands, nodata=nodata, masked=nodata is None, iq_bands=False, tags=tags)


def _common_tags(tags: list[dict[str, str]]) -> dict[str, str]:
    return {key: value for key, value in tags[0].items() if all(other.get(key) == value for other in tags)}


def _describe_bands(content: RasterContent) -> str:
    """Two scenes' values mean the same if this is the same."""
    count, scaling = len(content.bands), [(band.scale, band.offset) for band in content.bands]
    text = f"{count} band{'s' * (count > 1)} of {content.dtype}"
    if set(scaling) != {(1, 0)}:
        text += f" with the scale and offset {', '.join(map(str, scaling))}"
    if content.palette:
        text += f" with the palette {digest(content.palette)[:8]}"
    return text
