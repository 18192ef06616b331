"""Recovers positive amplitudes from a toned image, for operators that take ratios."""

import numpy as np

from tilereg.arrays import Image
from tilereg.features.tone import Tone

# No scene varies by more. A wider spread means scaled decibels, such as hundredths stored as integers.
_WIDEST_SPREAD_DB = 12.0
_WIDEST_RANGE_DB = 150.0
# In the scene's spreads. It keeps a ratio finite over black ground.
_DARKEST_SHARE = 0.02


def amplitude(image: Image, tone: Tone) -> Image:
    """Undo `tone`. The result is positive, NaN where the image is, and right up to a constant factor.

    A scene whose median is negative is taken for decibels. Other signed values are raised until the
    scene's darkest are zero. Power stays power and positive decibels stay decibels: a tone cannot tell
    either from amplitude.
    """
    centre, spread = float(tone.centre), float(tone.spread)
    if tone.logarithmic:
        return np.exp(image * spread)
    if centre < 0:
        decibels = np.clip(image * min(spread, _WIDEST_SPREAD_DB), -_WIDEST_RANGE_DB, _WIDEST_RANGE_DB)
        return 10 ** (decibels / 20)
    # A linear tone clips one whole range below the scene's darkest values, and one above its brightest.
    darkest = float(tone.lowest + (tone.highest - tone.lowest) / 3)
    return np.maximum(image + (centre - min(darkest, 0)) / spread, _DARKEST_SHARE)
