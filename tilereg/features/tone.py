"""Normalises any radiometry (amplitude, power, decibels, reflectance) for matching, and undoes that."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tilereg.arrays import Array, Image

# The median, and what lies 1, 2 and 3 standard deviations to either side of it in a normal distribution.
_QUANTILES = (0.001, 0.02, 0.16, 0.5, 0.84, 0.98, 0.999)
# No scene varies by more. A wider spread means scaled decibels, such as hundredths stored as integers.
_WIDEST_SPREAD_DB = 12.0
_WIDEST_RANGE_DB = 150.0  # It keeps amplitudes finite in float32.
_DARKEST_SHARE = 0.02  # In the scene's spreads. It keeps a ratio finite over black ground.


@dataclass(frozen=True)
class Tone:
    """value → (clip(value or its logarithm) − centre) / spread. It is the same for all of a scene's tiles."""

    logarithmic: bool
    lowest: float
    highest: float
    centre: float
    spread: float

    @classmethod
    def of(cls, sample: Array) -> Self:
        """Fit to finite values. Take the logarithm where that makes them more symmetric, as for speckle."""
        levels = np.quantile(sample.astype(float), _QUANTILES)
        # Noise removal leaves a few values at or below zero in an image of power.
        lowest = np.quantile(sample[sample > 0], 0.01) / 2 if levels[2] > 0 else 0
        if lowest > 0:
            logs = np.log(np.maximum(levels, lowest))
            if abs(_skew(logs)) < _skew(levels):
                return cls(True, float(lowest), float(10 * levels[-1]), logs[3], _spread(logs))
        span = levels[-1] - levels[0] or np.ptp(sample.astype(float))
        return cls(False, levels[0] - span, levels[-1] + span, levels[3], _spread(levels) or span or 1)

    def __call__(self, image: Image) -> Image:
        """Normalise an image in place, and return it."""
        np.clip(image, image.dtype.type(self.lowest), image.dtype.type(self.highest), out=image)
        if self.logarithmic:
            np.log(image, out=image)
        image -= image.dtype.type(self.centre)
        image *= image.dtype.type(1 / self.spread)
        return image

    def amplitude(self, image: Image) -> Image:
        """Undo the normalisation. The result is positive, NaN where the image is, and right up to a factor.

        A scene whose median is negative is taken for decibels. Other signed values are raised until the
        scene's darkest are zero. Power stays power and positive decibels stay decibels: a tone cannot tell
        either from amplitude.
        """
        centre, spread = float(self.centre), float(self.spread)
        if self.logarithmic:
            return np.exp(image * spread)
        if centre < 0:
            decibels = np.clip(image * min(spread, _WIDEST_SPREAD_DB), -_WIDEST_RANGE_DB, _WIDEST_RANGE_DB)
            return 10 ** (decibels / 20)
        # A linear tone clips one whole range below the scene's darkest values, and one above its brightest.
        darkest = float(self.lowest + (self.highest - self.lowest) / 3)
        return np.maximum(image + (centre - min(darkest, 0)) / spread, _DARKEST_SHARE)


def _skew(levels: Array) -> float:
    """Bowley's skewness, from the 2%, 50% and 98% quantiles."""
    return (levels[5] + levels[1] - 2 * levels[3]) / ((levels[5] - levels[1]) or 1)


def _spread(levels: Array) -> float:
    """About one standard deviation, whatever the tails hold."""
    return (levels[4] - levels[2]) / 2 or (levels[6] - levels[0]) / 6
