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
