"""Chooses how rough a field is: the spectrum of highest marginal likelihood, as a sum of kernels' spectra."""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.compiled import kernel

_UPDATES = 15
_WORTHWHILE = 5.0  # By this much must rougher kernels lower −2·log likelihood. Noise alone seldom does.
_TINY = 1e-12  # Denormal numbers would slow the updates many times over.


@dataclass(frozen=True)
class Periodogram:
    """One entry a mode. For a prior variance S, its `power` is expected to be noise + overlap·S."""

    power: Array
    """The square of the mode's coefficient, estimated as if that mode alone had no prior."""
    noise: Array
    overlap: Array
    """How many modes the data cannot tell from this one, itself included. Gaps and padding raise it."""


def likeliest_spectrum(periodogram: Periodogram, kernels: Array, variance: float) -> Array:
    """Return the (modes,) sum of the (kernels, modes) spectra that explains the periodogram best.

    The kernels run from smooth to rough, and `variance` is about the field's. The first n kernels are fitted
    for every n at once, by multiplicative updates (Févotte, Bertin and Durrieu 2009), and the smallest n that
    is about as likely as any is kept.
    """
    # In units of each mode's noise.
    power = (periodogram.power / periodogram.noise).astype(np.float32)
    design = np.maximum(kernels * periodogram.overlap / periodogram.noise, _TINY).astype(np.float32)
    # Modes that overlap count once.
    count = (1 / periodogram.overlap).astype(np.float32)
    amplitudes = np.tri(len(kernels) + 1, len(kernels), -1, np.float32) * np.float32(variance / len(kernels))
    _update(amplitudes, design, power, count)
    expected = 1 + amplitudes @ design
    deviance = (np.log(expected) + power / expected) @ count
    return amplitudes[np.argmax(deviance <= deviance.min() + _WORTHWHILE)] @ kernels


@kernel
def _update(amplitudes: Array, design: Array, power: Array, count: Array) -> None:
    """Improve each row of `amplitudes` in place. Row n holds those of the first n kernels."""
    expected, rising, falling = np.empty_like(power), np.empty_like(power), np.empty_like(power)
    for used, row in enumerate(amplitudes):
        for _ in range(_UPDATES):
            expected[:] = 1
            for index in range(used):
                amplitude, spectrum = row[index], design[index]
                for mode in range(len(power)):
                    expected[mode] += amplitude * spectrum[mode]
            for mode in range(len(power)):
                inverse = np.float32(1) / expected[mode]
                rising[mode], falling[mode] = count[mode] * power[mode] * inverse**2, count[mode] * inverse
            for index in range(used):
                up, down, spectrum = np.float32(0), np.float32(0), design[index]
                for mode in range(len(power)):
                    up += rising[mode] * spectrum[mode]
                    down += falling[mode] * spectrum[mode]
                row[index] = row[index] * up / down if row[index] * up >= _TINY * down else 0
