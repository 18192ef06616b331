"""One tile's features, each computed when first asked for and shared by detector and descriptor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.gaps import clear_of_gaps
from tilereg.features.log_gabor import FilterBank
from tilereg.features.phase import PhaseFeatures, phase_features
from tilereg.features.tone import Tone, amplitude

# In standard deviations of the scene. It does the work of Kovesi's noise threshold, which takes speckled
# texture for noise and costs matches.
_AMPLITUDE_FLOOR = 0.03
_GAP_MARGIN_PX = 8


@dataclass(frozen=True)
class TileFeatures:
    image: Image
    """Brought to one scale by `Tone`."""
    bank: FilterBank
    tone: Tone | None = None

    @cached_property
    def usable(self) -> Array:
        """Where a feature owes nothing to the edge of the data."""
        return clear_of_gaps(self.image, _GAP_MARGIN_PX)

    @cached_property
    def amplitude(self) -> Image:
        """Positive values, for operators that take ratios."""
        return amplitude(self.image, self.tone) if self.tone else np.exp(self.image)

    @cached_property
    def phase(self) -> PhaseFeatures:
        return phase_features(self.image, self.bank, amplitude_floor=_AMPLITUDE_FLOOR)
