"""One tile's features, each computed when first asked for and shared by detector and descriptor."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.caching import cached_property
from tilereg.features.gaps import usable_ground
from tilereg.features.log_gabor import AMPLITUDE_FLOOR, FilterBank
from tilereg.features.phase import PhaseFeatures, phase_features
from tilereg.features.tone import Tone


@dataclass(frozen=True)
class TileFeatures:
    image: Image
    """Normalised by `tone`; with none, it is taken for a logarithm."""
    bank: FilterBank
    tone: Tone | None = None
    ground: Array | None = None
    """What `usable` is, where that is not the default."""

    @cached_property
    def usable(self) -> Array:
        """A mask of the pixels that are far enough from missing data to hold a feature."""
        return usable_ground(self.image) if self.ground is None else self.ground

    @cached_property
    def measured(self) -> Array:
        """`usable`, less the specks of missing data in it. No other pixel may add to a descriptor."""
        return self.usable & ~np.isnan(self.image)

    @cached_property
    def amplitude(self) -> Image:
        """Positive values, for operators that take ratios."""
        return self.tone.amplitude(self.image) if self.tone else np.exp(self.image)

    @cached_property
    def phase(self) -> PhaseFeatures:
        """Its magnitude is zero wherever the pixel is not `measured`."""
        phase = phase_features(self.image, self.bank, amplitude_floor=AMPLITUDE_FLOOR)
        if not self.measured.all():
            np.multiply(phase.magnitude, self.measured, out=phase.magnitude)
        return phase
