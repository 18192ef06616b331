"""The log-Gabor amplitudes at every scale and orientation."""

from collections.abc import Iterator

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.features.gaps import fill_gaps
from tilereg.features.log_gabor import FilterBank, blocks


def amplitude_blocks(image: Image, bank: FilterBank) -> Iterator[tuple[tuple[slice, slice], Array]]:
    """Yield each block's place in the image, and its (orientations, scales, rows, columns) amplitudes."""
    halo = bank.halo_px
    for block in blocks(fill_gaps(image), bank):
        height, width = image[block.core].shape
        responses = np.empty((bank.scales, *block.spectrum.shape), np.float32)
        core = responses.view(np.complex64)[:, halo : halo + height, halo : halo + width, 0]
        amplitudes = np.empty((bank.orientations, *core.shape), np.float32)
        for index, out in enumerate(amplitudes):
            block.respond(index, responses)
            np.abs(core, out=out)
        yield block.core, amplitudes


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
