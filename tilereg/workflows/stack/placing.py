"""Places a stack's dates, with those that are published held still, and names the cloudy ones."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import shapely

from tilereg.geometry.grid import Grid
from tilereg.io.results.store import Store
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block import inspection
from tilereg.workflows.block.adjustment import AdjustedBlock, PlacedScene, adjust_block
from tilereg.workflows.block.bands import MosaicBands, mosaic_bands
from tilereg.workflows.block.footprints import on_grid, output_grid
from tilereg.workflows.block.inputs import OpenScene, SkippedScene, without
from tilereg.workflows.block.output.findings import support_of
from tilereg.workflows.block.pairs.evidence import Look
from tilereg.workflows.block.pairs.selection import PairSelection
from tilereg.workflows.stack.earlier import PublishedDate
from tilereg.workflows.stack.inputs import StackInputs

# An optical date without a well supported pair needs tie points over this share of its area.
_LEAST_SUPPORT = 0.3
# Cloud is several times as bright as most ground. The sun's height changes a median by less than this.
_CLOUD_BRIGHTNESS = 1.5
_MOSTLY_MASKED = 0.5  # Of the share that the clear dates show.


@dataclass(frozen=True)
class PlacedStack:
    inputs: StackInputs
    store: Store
    block: AdjustedBlock
    looks: dict[str, Look]
    grid: Grid
    dates: list[PlacedScene]
    """In order of time. None of them is `skipped`."""
    skipped: list[SkippedScene]
    published: dict[str, PublishedDate]
    """The dates that stay where an earlier run put them, by their present names."""


def own_bands(inputs: StackInputs, opened: OpenScene) -> MosaicBands:
    """All of a date's bands, or those that the job asks for."""
    return mosaic_bands(inputs, [opened], {opened.name: None})


def lacking_bands(inputs: StackInputs, scenes: Sequence[OpenScene]) -> list[SkippedScene]:
    if not inputs.settings.bands:
        return []
    return [skipped for one in scenes for skipped in own_bands(inputs, one).incompatible]


def place_dates(
    inputs: StackInputs, skipped: list[SkippedScene], store: Store, runner: Runner
) -> PlacedStack:
    skipped = skipped + lacking_bands(inputs, without(skipped, inputs.scenes))
    selection = PairSelection(inputs, without(skipped, inputs.scenes), store)
    published = {
        one.name: date
        for one in selection.scenes
        if (date := inputs.earlier.find(one, inspection.inspected(one, store).pixels))
    }
    block = adjust_block(selection, runner, {name: date.mapping for name, date in published.items()})
    cloudy = [one for one in _cloudy(block, selection) if one.name not in published]
    names = {one.name for one in cloudy}
    skipped += cloudy + [one for one in block.skipped() if one.name not in names]
    placed = [one for one in block.placed if one.opened.name not in names]
    grid, dates = inputs.lattice, []
    if placed:
        fresh = output_grid(inputs.lattice, [one.outline for one in placed], inputs.area, inputs.settings)
        grid = inputs.given_grid or inputs.earlier.grid(fresh, inputs.settings)
    for one in sorted(placed, key=lambda one: (one.opened.acquired, one.opened.name)):
        if share_on_grid(one, inputs.lattice, grid):
            dates.append(one)
        else:
            skipped.append(one.opened.skipped("outside", "it lies outside the stack's grid"))
    return PlacedStack(inputs, store, block, selection.looks, grid, dates, skipped, published)


def share_on_grid(placed: PlacedScene, lattice: Grid, grid: Grid) -> float:
    outline = on_grid(placed.outline, lattice, grid)
    return shapely.clip_by_rect(outline, 0, 0, grid.width, grid.height).area / (outline.area or 1)


def _cloudy(block: AdjustedBlock, selection: PairSelection) -> list[SkippedScene]:
    """The optical dates that match too little of the others' ground, or none where something shows the cause."""
    placed, clear_dates = {one.opened.name for one in block.placed}, defaultdict(list)
    for date in block.placed:
        clear_dates[selection.looks[date.opened.name]].append(date.opened)
    usual = cache(lambda look: _Appearance.usual(clear_dates[look], selection.store))
    found = []
    for one in selection.scenes:
        pairs, look = block.pairs_by_scene[one.name], selection.looks[one.name]
        if look.is_radar or not pairs or any(pair.summary.is_well_supported for pair in pairs):
            continue
        if one.name in placed:
            if (support := support_of(one, pairs)) < _LEAST_SUPPORT:
                found.append(one.skipped("cloudy", f"only {support:.0%} of it matches the other dates"))
        elif look in clear_dates and (sign := _sign_of_cloud(one, usual(look), selection)):
            found.append(one.skipped("cloudy", f"it matches no clear date, and {sign}"))
    return found


@dataclass(frozen=True)
class _Appearance:
    brightness: float
    covered: float
    """The share of the area that has data which no mask hides."""

    @classmethod
    def usual(cls, scenes: Sequence[OpenScene], store: Store) -> Self:
        found = [inspection.inspected(one, store) for one in scenes]
        return cls(
            statistics.median(one.median or 0 for one in found),
            statistics.median(one.covered for one in found),
        )


def _sign_of_cloud(opened: OpenScene, usual: _Appearance, selection: PairSelection) -> str | None:
    own = _Appearance.usual([opened], selection.store)
    if selection.inputs.settings.cloud_mask and own.covered < _MOSTLY_MASKED * usual.covered:
        return f"only {own.covered:.0%} of it has data outside its cloud mask"
    if own.brightness >= _CLOUD_BRIGHTNESS * usual.brightness > 0:
        return f"is {own.brightness / usual.brightness:.1f} times as bright as they are"
    return None
