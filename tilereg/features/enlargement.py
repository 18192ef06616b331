"""Tells whether an image was enlarged from larger pixels, and by how much.

Enlarging leaves a pattern with the period of the original pixels in the size of the image's differences
(Gallagher 2005): blocks in the first difference, and an interpolation's ripples in the second. Two images
that share the pattern match best where it coincides, wherever their ground lies.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from tilereg.arrays import Array, Image

CHIP_PX = 256  # The side of the part of an image that is enough to tell.
_LONGEST_PERIOD_PX = 32  # A chip holds eight such periods.
_LEAST_PIXELS = 48 * 48  # Fewer show no period.
_LARGEST_RELATIVE_SIZE = 12  # One bright target must not fill the spectrum.
_HANN_BANDWIDTH_BINS = 1.5  # The taper spreads a wave's power over this many bins along each axis.
_BACKGROUND_BINS = 15  # The side of the square of frequencies with which a peak is compared.
_LEAST_PROMINENCE = 6  # In power. The highest of a spectrum's chance peaks has about 4.
# Blocks give nearly 1; JPEG's, and the doubled rows of a slight enlargement, up to 0.5.
_LEAST_BLOCK_DEPTH = 0.6
_LEAST_RIPPLE_DEPTH = 0.04  # Those of a Lanczos kernel are the faintest, at 0.05.
_LEAST_HARMONIC_SHARE = 0.7  # Of the deepest peak. A weaker one at a longer period is an alias.
# Ripples count only where no detail is finer than they are. The second difference then grows with at least this
# power of its step, up to their period. A change of scale of a few per cent also leaves long ripples.
_LEAST_SMOOTHNESS = 1.35
_DEEP_RIPPLE_DEPTH = 0.35  # Only bilinear enlargement leaves deeper ripples,
_LEAST_BILINEAR_SMOOTHNESS = 1.05  # and it smooths speckle less.
# Rounding to whole numbers hides faint, long ripples from a second difference of neighbours. A longer step is
# tried on an image that is smooth at one of these periods.
_LONG_PERIODS_PX = (4, 8, 16)


class _Pattern(NamedTuple):
    period_px: float
    depth: float
    """1 where all of the differences lie on the pattern's lines."""


def enlargement(chip: Image) -> float:
    """Return the side of the original pixels in the chip's own; 1 if it was not enlarged. NaNs are left out."""
    turns = chip, np.ascontiguousarray(chip.T)
    blocks = [_period_px(_blocks(turned)) for turned in turns]
    if max(blocks) > 1:
        return math.sqrt(math.prod(blocks))
    # Ripples are faint, so one direction alone is not trusted.
    across = _period_px(_ripples(turns[0]))
    down = _period_px(_ripples(turns[1])) if across > 1 else 1
    return math.sqrt(across * down) if down > 1 else 1


def _period_px(patterns: list[_Pattern]) -> float:
    """The period of which the others are harmonics; 1 if there is none."""
    least_depth = _LEAST_HARMONIC_SHARE * max((one.depth for one in patterns), default=0)
    return max((one.period_px for one in patterns if one.depth >= least_depth), default=1)


def _blocks(chip: Image) -> list[_Pattern]:
    return [one for one in _patterns(np.diff(chip)) if one.depth >= _LEAST_BLOCK_DEPTH]


def _ripples(chip: Image) -> list[_Pattern]:
    def at_step(step: int) -> list[_Pattern]:
        return [one for one in _patterns(_second_difference(chip, step)) if _is_ripple(chip, one)]

    if found := at_step(1):
        return found
    smooth = any(_smoothness(chip, period_px) >= _LEAST_SMOOTHNESS for period_px in _LONG_PERIODS_PX)
    return at_step(2) if smooth else []


def _is_ripple(chip: Image, pattern: _Pattern) -> bool:
    least = _LEAST_BILINEAR_SMOOTHNESS if pattern.depth >= _DEEP_RIPPLE_DEPTH else _LEAST_SMOOTHNESS
    return pattern.depth >= _LEAST_RIPPLE_DEPTH and _smoothness(chip, pattern.period_px) >= least


def _second_difference(chip: Image, step: int) -> Image:
    return chip[:, 2 * step :] - 2 * chip[:, step:-step] + chip[:, : -2 * step]


def _patterns(differences: Image) -> list[_Pattern]:
    """The peaks in the spectrum of the differences' size, in directions nearer to the rows than to the columns."""
    valid = np.isfinite(differences)
    size = np.abs(np.where(valid, differences, 0))
    if np.count_nonzero(valid) < _LEAST_PIXELS or min(size.shape) < _LONGEST_PERIOD_PX or not size.any():
        return []
    # Relative to their surroundings, the differences of a town and of a field count alike.
    box = (_LONGEST_PERIOD_PX + 1,) * 2
    share, local = cv2.blur(valid.astype(np.float32), box), cv2.blur(size, box)
    relative = np.minimum(size * share / np.maximum(local, 1e-3 * local.max()), _LARGEST_RELATIVE_SIZE)
    taper = cv2.createHanningWindow(size.shape[::-1], cv2.CV_32F) * valid
    total = float(np.sum(relative * taper))
    if not total:
        return []
    varying = (relative - total / taper.sum()) * taper / total
    power = np.abs(fft.fft2(varying, (CHIP_PX, CHIP_PX))) ** 2
    return _peaks(power, bins_a_peak=CHIP_PX**2 / size.size * _HANN_BANDWIDTH_BINS**2)


def _peaks(power: Array, bins_a_peak: float) -> list[_Pattern]:
    """`bins_a_peak` is a pure wave's summed power over its peak's: the taper spreads it over several bins."""
    reach = _BACKGROUND_BINS // 2
    wrapped = np.pad(power, reach, mode="wrap")
    inner = np.s_[reach:-reach, reach:-reach]
    near, around = (
        cv2.boxFilter(wrapped, -1, (side, side), normalize=False)[inner] for side in (3, _BACKGROUND_BINS)
    )
    background = (around - near) / (_BACKGROUND_BINS**2 - 9)
    highest = cv2.dilate(wrapped, np.ones((5, 5), np.uint8))[inner]
    found = []
    for row, column in np.argwhere((power >= highest) & (near > 9 * _LEAST_PROMINENCE * background)):
        lobe = wrapped[row + reach - 1 : row + reach + 2, column + reach - 1 : column + reach + 2]
        centre = np.add(
            (row, column), np.array([lobe.sum(axis=1), lobe.sum(axis=0)]) @ (-1, 0, 1) / lobe.sum()
        )
        down, across = np.abs((centre / CHIP_PX + 0.5) % 1 - 0.5)
        if across >= 0.9 * down and math.hypot(across, down) >= 1 / _LONGEST_PERIOD_PX:
            # The differences of a turned image are shared between its pattern's two families of lines.
            depth = math.sqrt(lobe.sum() / bins_a_peak) * (across + down) / across
            found.append(_Pattern(1 / math.hypot(across, down), depth))
    return found


def _smoothness(chip: Image, period_px: float) -> float:
    """The power of its step with which the second difference grows, from half of the period to all of it."""
    steps = np.array([period_px / 2, period_px])
    whole = np.unique(np.r_[np.floor(steps), np.ceil(steps)].clip(1).astype(int))
    sizes = []
    for step in whole:
        second = np.abs(_second_difference(chip[::4], step))
        second = second[np.isfinite(second)]
        if not second.any():
            return 0
        sizes.append(second.mean())
    half, full = np.interp(np.log2(steps), np.log2(whole), np.log2(sizes))
    return float(full - half)
