"""The direction of an image's structure, as one complex number a pixel."""

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.log_gabor import FilterBank
from tilereg.features.oriented_amplitudes import amplitude_blocks

# In standard deviations of the scene: fainter structure fades out.
_AMPLITUDE_FLOOR = 0.03


def orientation_field(image: Image, bank: FilterBank) -> Array:
    """Return Σ A(θ)·exp(2iθ) / (Σ A(θ) + ε) as complex64, θ running from the columns' axis to the rows'.

    Doubling the angle makes the field blind to reversed contrast, and turning the image by a multiplies it
    by exp(2ia), so a turned image needs no new filtering.
    """
    field = np.empty(image.shape, np.complex64)
    doubled = np.exp(-2j * bank.angles).astype(np.complex64)
    for core, amplitudes in amplitude_blocks(image, bank):
        oriented = amplitudes.sum(axis=1)
        field[core] = np.tensordot(doubled, oriented, 1) / (oriented.sum(axis=0) + _AMPLITUDE_FLOOR)
    return field
