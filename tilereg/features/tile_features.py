"""One tile's features, each computed when first asked for and shared by detector and descriptor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.gaps import clear_of_gaps
from tilereg.features.log_gabor import AMPLITUDE_FLOOR, FilterBank
from tilereg.features.phase import PhaseFeatures, phase_features
from tilereg.features.tone import Tone

GAP_MARGIN_PX = 8  # Nearer to a gap, the filters respond to its fill.


@dataclass(frozen=True)
class TileFeatures:
    image: Image
    """Normalised by `tone`; with none, it is taken for a logarithm."""
    bank: FilterBank
    tone: Tone | None = None

    @cached_property
    def usable(self) -> Array:
        """A mask of the pixels that are far enough from missing data to hold a feature."""
        return clear_of_gaps(self.image, GAP_MARGIN_PX)

    @cached_property
    def amplitude(self) -> Image:
        """Positive values, for operators that take ratios."""
        return self.tone.amplitude(self.image) if self.tone else np.exp(self.image)

    @cached_property
    def phase(self) -> PhaseFeatures:
        return phase_features(self.image, self.bank, amplitude_floor=AMPLITUDE_FLOOR)
