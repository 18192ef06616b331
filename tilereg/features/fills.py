"""Finds constants that processing wrote over an image: filled gaps, collars, graticules and burnt-in text.

Ground can be constant too, where a sensor saturates or a night is dark. But ground fades into such a value,
whereas a fill cuts across it: the pixels beside a fill are like any others. A tile is judged along a few
of its rows and columns, and the tallies of all tiles add up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import cv2
import numpy as np

from tilereg.arrays import Array, Image

_LINES_A_SIDE = 96  # At least this many rows of a tile are looked at, and as many columns.
_LINE_STEPS_PX = (19, 13, 7, 3, 1)  # Primes, so that the lines do not keep step with a graticule.
_LEAST_FLAT_PX = 24  # A rarer value has too few edges to be judged.
_LEAST_FLAT_SHARE = 0.4  # Of a value's pixels. In noise, equal neighbours are the exception.
_ABOVE_NEXT_VALUES = 4  # A constant is this many times as often flat as the values next to it.
_MOST_CONSTANTS = 6  # Only a tile's commonest are judged.
_LEAST_COLOUR_SHARE = 0.02  # A constant that covers this share of a tile counts as a colour,
_DRAWING_COLOURS = 4  # and a tile with this many colours is a map or a drawing, which has no fills.
_RANK_LEVELS = 2000  # The size of the sample by which values are ranked.
# From an edge: its rim, the ground beside it, and the ground further off.
_DISTANCES_PX = np.array([1, 3, 8])
_WIDE_PX = 24  # A run of this length is no glyph, line or bright roof.
_LEAST_EDGES = 40  # Fewer say too little.
_LEAST_SHARE_ON_GROUND = 0.5  # Of a fill's edges. In a map, one flat colour borders another.
_LEAST_ABRUPT_SHARE = 0.1  # Half of a fill's edges are abrupt, and under 0.04 of saturated ground's.
_LEAST_CONTRAST = 0.5  # Beside an abrupt edge, as a share of that with any ground.
_LEAST_BLENDED_CONTRAST = 0.8  # The same beside a blended edge, which is harder to tell from ground.
_LEAST_SHARPNESS = 0.96  # The contrast beside a blended edge, over that further off. Saturation reaches 0.9.
_BLENDED_RIM_SHARE = 0.6  # A rim with less of the contrast beside it is partly fill.
_BLENDED_RIM_PX = 2  # Cubic resampling and anti-aliasing spread a fill this far.
_LEAST_NARROW_AREA_PX = 6  # Fewer equal pixels touch by chance.
_LEAST_WIDE_AREA_PX = 400  # Where only the wide runs are fill, smaller areas of the value are ground.
_BACKGROUND_SHARE = 0.4  # A rarer value is no image's background.
_LEAST_LIT_SHARE = 0.002  # Of a tile, inside lights. A drawing on black has none.
_LEAST_DARKNESS = 0.85  # Next to a fill by night, as a share of that anywhere. A saturated light fades first.
_SCATTERED_RUN_PX = 16  # Ground in shorter pieces has no structure but its outline.
_STRIPED_RUN_PX = 80  # Ground in shorter pieces is cut up, and not merely framed.


@dataclass(frozen=True)
class Fill:
    """A value that is no evidence of the ground, wherever it covers `least_area_px` connected pixels."""

    value: float
    least_area_px: int
    rim_px: int
    """How far it is blended into the ground."""

    @property
    def is_narrow(self) -> bool:
        """Whether it includes lines or text, and not only wide areas."""
        return self.least_area_px == _LEAST_NARROW_AREA_PX

    def covers(self, image: Image) -> Array:
        found = image == np.float32(self.value)
        if found.any():
            _, labels, stats, _ = cv2.connectedComponentsWithStats(found.view(np.uint8), connectivity=8)
            found &= (stats[:, cv2.CC_STAT_AREA] >= self.least_area_px)[labels]
        if not self.rim_px:
            return found
        found |= np.isnan(image)  # A border of zeros is NaN already, but its rim is not.
        return cv2.dilate(found.view(np.uint8), np.ones((2 * self.rim_px + 1,) * 2, np.uint8)).view(bool)


class _Edges(NamedTuple):
    """Sums over the ends of one value's runs. A contrast is the share of the ground that lies between two values."""

    ends: float
    judged: float
    """The ends that do not face another run of the same value."""
    on_ground: float
    """Those of them that face nothing flat. The contrasts are summed over these."""
    abrupt: float
    """Those of them whose very next pixel differs by more than most ground does."""
    rim: float
    beside: float
    further: float
    anywhere: float
    in_the_dark: float
    """By night, the judged ends whose very next pixel is dark."""
    dark_by_chance: float

    @property
    def cut_across_darkness(self) -> bool:
        return self.in_the_dark >= max(_LEAST_EDGES, _LEAST_DARKNESS * self.dark_by_chance)

    @property
    def cut_across_ground(self) -> bool:
        if self.on_ground < max(_LEAST_EDGES, _LEAST_SHARE_ON_GROUND * self.judged):
            return False
        if self.abrupt >= _LEAST_ABRUPT_SHARE * self.on_ground:
            return self.beside >= _LEAST_CONTRAST * self.anywhere
        return self.beside >= max(_LEAST_SHARPNESS * self.further, _LEAST_BLENDED_CONTRAST * self.anywhere)


@dataclass(frozen=True)
class Constants:
    """The values that are flat far more often than their neighbours, tallied along some lines of an image."""

    pixels: int = 0
    """How many with data lie on the lines."""
    counts: dict[float, int] = field(default_factory=dict)
    edges: dict[float, Array] = field(default_factory=dict)
    """For each value, the `_Edges` of its narrow runs and of its wide runs, as two rows."""

    @classmethod
    def of(cls, image: Image) -> Self:
        values, flat = _lines(image)
        valid = np.isfinite(values)
        counts = _constants(values[valid], values[flat])
        pixels = int(np.count_nonzero(valid))
        colours = sum(count >= _LEAST_COLOUR_SHARE * pixels for count in counts.values())
        if not counts or colours >= _DRAWING_COLOURS:
            return cls(pixels)
        on_ground = valid & ~np.isin(values, list(counts))
        ground = values[on_ground]
        levels = np.sort(ground[:: len(ground) // _RANK_LEVELS + 1])
        commonest = sorted(counts, key=counts.__getitem__)[-_MOST_CONSTANTS:]
        dark = _darkness(values, on_ground, counts, pixels)
        edges = {value: _edges(values, flat, on_ground, dark, levels, value) for value in commonest}
        return cls(pixels, {value: counts[value] for value in commonest}, edges)

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        counts: dict[float, int] = {}
        edges: dict[float, Array] = {}
        for part in parts:
            for value, count in part.counts.items():
                counts[value] = counts.get(value, 0) + count
                edges[value] = edges.get(value, 0) + part.edges[value]
        return cls(sum(part.pixels for part in parts), counts, edges)

    def fills(self) -> tuple[Fill, ...]:
        """The constants that were written over the ground, in rising order."""
        return tuple(filter(None, map(self._fill, sorted(self.counts))))

    def is_background(self, value: float) -> bool:
        """Whether the image is mostly this value and the rest is scattered over it, as lights are by night."""
        return self._is_common(value) and self._cuts_up_ground(value) and self._fill(value) is None

    def is_striping(self, value: float) -> bool:
        """Whether the value fills many gaps all over the image, as in Landsat 7's."""
        fill = self._fill(value) if value in self.counts else None
        return fill is not None and fill.is_narrow and self._cuts_up_ground(value)

    def _is_common(self, value: float) -> bool:
        return self.counts.get(value, 0) > _BACKGROUND_SHARE * self.pixels

    def _cuts_up_ground(self, value: float) -> bool:
        return self._ground_run_px(value) < _STRIPED_RUN_PX

    def _ground_run_px(self, value: float) -> float:
        """The mean distance along a line from one of the value's runs to the next."""
        ends = sum(_Edges(*row).ends for row in self.edges[value])
        return 2 * (self.pixels - self.counts[value]) / ends if ends else np.inf

    def _fill(self, value: float) -> Fill | None:
        varying_share = (self.pixels - sum(self.counts.values())) / max(self.pixels - self.counts[value], 1)
        if self._is_common(value) and self._ground_run_px(value) * varying_share < _SCATTERED_RUN_PX:
            return None
        # A white collar may share its value with small saturated roofs, which are ground.
        narrow, wide = (_Edges(*row) for row in self.edges[value])
        for edges, least_area_px in ((narrow, _LEAST_NARROW_AREA_PX), (wide, _LEAST_WIDE_AREA_PX)):
            if edges.cut_across_darkness:
                return Fill(value, least_area_px, 0)
            if edges.cut_across_ground:
                blended = edges.rim < _BLENDED_RIM_SHARE * edges.beside
                return Fill(value, least_area_px, _BLENDED_RIM_PX if blended else 0)
        return None


def blank_fills(image: Image, fills: Iterable[Fill]) -> None:
    """Make the fills NaN, in place."""
    for covered in [fill.covers(image) for fill in fills]:
        image[covered] = np.nan


def _lines(image: Image) -> tuple[Array, Array]:
    """Return some rows and columns end to end with NaNs between them, and which of those pixels are flat.

    A flat pixel equals two or more of its eight neighbours, as it does even on a line one pixel wide.
    """
    step = next(step for step in _LINE_STEPS_PX if min(image.shape) >= step * _LINES_A_SIDE or step == 1)
    apart = (0, 0), (_DISTANCES_PX[-1],) * 2
    values, flat = [], []
    for turned in (image, image.T):
        above, middle, below = (
            np.ascontiguousarray(turned[row : len(turned) - 2 + row : step]) for row in range(3)
        )
        own = middle[:, 1:-1]
        equal = np.full(own.shape, -1, np.int8)  # A pixel is not its own neighbour.
        for line in (above, middle, below):
            for column in range(3):
                equal += line[:, column : column + own.shape[1]] == own
        values.append(np.pad(own, apart, constant_values=np.nan).ravel())
        flat.append(np.pad(equal >= 2, apart).ravel())
    return np.concatenate(values), np.concatenate(flat)


def _constants(values: Array, flat_values: Array) -> dict[float, int]:
    """Return the number of pixels of each value that stands out in the histogram of the flat ones."""
    if len(flat_values) < _LEAST_FLAT_PX:
        return {}
    levels, counts = np.unique(values, return_counts=True)
    flat_levels, flat_counts = np.unique(flat_values, return_counts=True)
    flat = np.zeros(len(levels), int)
    flat[np.searchsorted(levels, flat_levels)] = flat_counts
    often = np.flatnonzero(flat >= np.maximum(_LEAST_FLAT_PX, _LEAST_FLAT_SHARE * counts))
    around = np.median(np.pad(flat, 3)[often[:, None] + (0, 1, 2, 4, 5, 6)], axis=1)
    found = often[flat[often] >= _ABOVE_NEXT_VALUES * around]
    return dict(zip(levels[found].tolist(), counts[found].tolist(), strict=True))


def _darkness(values: Array, on_ground: Array, counts: dict[float, int], pixels: int) -> Array:
    """Return True on the background of a night scene: its lowest value, with lights on it. All False by day."""
    lowest = min(counts)
    if counts[lowest] > _BACKGROUND_SHARE * pixels and lowest == np.nanmin(values):
        lit = on_ground[:-3] & on_ground[1:-2] & on_ground[2:-1] & on_ground[3:]
        if np.count_nonzero(lit) >= _LEAST_LIT_SHARE * pixels:
            return values == np.float32(lowest)
    return np.zeros(len(values), bool)


def _edges(values: Array, flat: Array, on_ground: Array, dark: Array, levels: Array, value: float) -> Array:
    """Return the `_Edges` of the value's narrow and wide runs. `levels` is a sorted sample of the ground."""
    starts, stops = np.flatnonzero(np.diff(flat & (values == np.float32(value)))).reshape(-1, 2).T
    beyond = np.r_[starts[:, None] + 1 - _DISTANCES_PX, stops[:, None] + _DISTANCES_PX]
    wide = np.tile(stops - starts >= _WIDE_PX, 2)
    faced = values[beyond]
    seen, judged = np.isfinite(faced).all(axis=1), (faced[:, 1:] != np.float32(value)).all(axis=1)
    clear = on_ground[beyond[:, 1:]].all(axis=1) & (faced[:, 1] != faced[:, 2])

    def ranks(some: Array | float) -> Array:
        either_side = np.searchsorted(levels, some, "left") + np.searchsorted(levels, some, "right")
        return either_side / max(2 * len(levels), 1)

    rank = ranks(value)
    anywhere = (rank**2 + (1 - rank) ** 2) / 2
    dark_share = dark.sum() / max(int(np.sum(dark | on_ground)), 1)
    rows = []
    for ends in (seen & ~wide, seen & wide):
        contrasts = np.abs(ranks(faced[ends & clear]) - rank)
        counts = ends.sum(), np.sum(ends & judged), len(contrasts), np.sum(contrasts[:, 0] > anywhere)
        in_the_dark = dark[beyond[ends & judged, 0]].sum(), dark_share * counts[1]
        rows.append([*counts, *contrasts.sum(axis=0), anywhere * len(contrasts), *in_the_dark])
    return np.array(rows)
