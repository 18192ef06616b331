"""Brings a scene's stored values to the scale and the unit of the output's band."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array

DECIBELS_PER_DECADE = {"dB": None, "power": 10, "amplitude": 20}
"""The units that can be converted to each other."""

# Noise removal leaves power at or below zero. It is dark ground and no gap, so it gets this level.
_DARKEST_DB = -60.0


@dataclass(frozen=True)
class Scaling:
    """The physical value is the stored one × scale + offset."""

    scale: float = 1
    offset: float = 0
    unit: str | None = None


@dataclass(frozen=True)
class Conversion:
    """Both units are the same, or both are in `DECIBELS_PER_DECADE`."""

    source: Scaling
    target: Scaling

    def __call__(self, stored: Array) -> Array:
        if self.source == self.target:
            return stored
        values = stored.astype(float) * self.source.scale + self.source.offset
        if self.source.unit != self.target.unit:
            if factor := DECIBELS_PER_DECADE[str(self.source.unit)]:
                values = factor * np.log10(np.maximum(values, 10 ** (_DARKEST_DB / factor)))
            if factor := DECIBELS_PER_DECADE[str(self.target.unit)]:
                values = 10 ** (values / factor)
        return (values - self.target.offset) / self.target.scale
