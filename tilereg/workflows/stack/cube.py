"""The dates as one (time, band, y, x) array, which is lazy or is written as Zarr."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilereg.io.raster.bands import Band, RasterContent, list_bands
from tilereg.io.results.mosaic_reports import CubeBands
from tilereg.tiling.output.dates import Slot, date_tiles
from tilereg.tiling.output.writing import Tiles
from tilereg.workflows.block import inspection
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.bands import MosaicBands, asks_for_published_bands, bands_in_layout, mosaic_bands
from tilereg.workflows.block.output.layers import scene_layer
from tilereg.workflows.stack.placing import PlacedStack


@dataclass(frozen=True)
class _Group:
    """Dates that can share their bands, such as those of one sensor."""

    bands: MosaicBands
    content: RasterContent
    is_radar: bool


class Cube:
    """Dates of one kind keep their type. Several kinds have bands side by side, as physical values with NaN."""

    def __init__(self, stack: PlacedStack) -> None:
        self._stack, self._groups = stack, list(_groups(stack))
        first = self._groups[0].content
        dtype = np.result_type(np.float32, *(group.content.dtype for group in self._groups))
        if len(self._groups) > 1:
            self.content = RasterContent(_side_by_side(self._groups), dtype, np.nan)
        else:  # An array has no mask band.
            self.content = replace(first, dtype=dtype, nodata=np.nan, masked=False) if first.masked else first

    @property
    def bands(self) -> list[CubeBands]:
        return [
            CubeBands(radar=one.is_radar, layout=one.bands.layout) for one in self._groups if one.bands.layout
        ]

    @property
    def warnings(self) -> list[str]:
        fits = (fit for group in self._groups for fit in group.bands.of_scene.values())
        unused = Counter(
            list_bands(fit.unused) for fit in fits if fit.unused and not self._stack.inputs.settings.bands
        )
        return [
            f"the cube has no place for {bands}, of {count:,} of its dates; set bands to choose its bands"
            for bands, count in unused.items()
        ]

    def slot(self, date: PlacedScene) -> Slot:
        number = self._group_number(date)
        first_band = sum(len(group.content.bands) for group in self._groups[:number])
        return Slot(self.content, first_band, self._groups[number].content if len(self._groups) > 1 else None)

    def tiles(self, date: PlacedScene) -> Tiles:
        stack, group = self._stack, self._groups[self._group_number(date)]
        layer = scene_layer(date, stack.inputs, stack.grid, group.bands, group.content, stack.store)
        return date_tiles(layer, stack.grid, self.slot(date))

    def _group_number(self, date: PlacedScene) -> int:
        return next(at for at, group in enumerate(self._groups) if date.opened.name in group.bands.of_scene)


def _groups(stack: PlacedStack) -> Iterator[_Group]:
    """The published cube's bands stay, and in their order, while any date can give them."""
    inputs, medians = stack.inputs, inspection.medians([date.opened for date in stack.dates], stack.store)
    published = inputs.published.cube_bands if asks_for_published_bands(inputs) else []
    for is_radar in False, True:
        earlier = [one.layout for one in published if one.radar == is_radar]
        left = [date.opened for date in stack.dates if stack.looks[date.opened.name].is_radar == is_radar]
        while left:
            if earlier:
                bands = bands_in_layout(earlier.pop(0), left, medians)
            elif not (bands := mosaic_bands(inputs, left, medians)).of_scene:
                bands = mosaic_bands(
                    inputs, left[:1], medians
                )  # The usual bands of these dates are those of none.
            if members := [one for one in left if one.name in bands.of_scene]:
                yield _Group(bands, bands.content(members), is_radar)
            left = [one for one in left if one.name not in bands.of_scene]


def _side_by_side(groups: Sequence[_Group]) -> tuple[Band, ...]:
    """Every band gets a name of its own, such as radar_1 or VV_2."""
    bands: list[Band] = []
    counts: Counter[str] = Counter()
    for group in groups:
        for band in group.content.bands:
            name = band.name or f"{'radar' if group.is_radar else 'optical'}_{band.index}"
            counts[name] += 1
            name += f"_{counts[name]}" * (counts[name] > 1)
            bands.append(replace(band, index=len(bands) + 1, name=name, scale=1, offset=0))
    return tuple(bands)
