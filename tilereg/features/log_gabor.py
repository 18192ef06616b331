"""Kovesi's log-Gabor filter bank, applied in blocks that are small enough for a fast FFT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.features.gaps import fill_gaps

_BANDWIDTH = 0.55  # Kovesi's σ/f: about two octaves.
_LOW_PASS_CUTOFF = 0.45  # In cycles a pixel. It keeps the filters out of the spectrum's corners.
_LOW_PASS_ORDER = 15  # Of that Butterworth filter, as in Kovesi's code.
# Sides for which OpenCV's FFT is quick. Larger blocks do not fit in every processor's cache.
_FFT_SIDES_PX = 64, 128, 192, 256

AMPLITUDE_FLOOR = 0.03
"""In standard deviations of the scene: fainter structure fades out. It does the work of Kovesi's noise
threshold, which takes speckled texture for noise and costs matches."""


@dataclass(frozen=True)
class FilterBank:
    """The filters' settings. The defaults are the papers'."""

    scales: int = 4
    orientations: int = 6
    shortest_wavelength_px: float = 3.0
    scale_factor: float = 1.6

    @property
    def angles(self) -> Array:
        """Each orientation in radians, anticlockwise on the screen from the direction of rising columns."""
        return np.arange(self.orientations) * np.pi / self.orientations

    @property
    def halo_px(self) -> int:
        """The distance beyond which a pixel has next to no effect on a response."""
        return max(8, round(self.shortest_wavelength_px * self.scale_factor ** (self.scales - 1)))


# Half as many filters as the papers use, over longer wavelengths: on real SAR they match as well or better.
FAST_BANK = FilterBank(3, 4, 4.0, 2.0)


@dataclass(frozen=True)
class Block:
    """The spectrum of one rectangle of an image, with its halo."""

    bank: FilterBank
    core: tuple[slice, slice]
    """The block's rows and columns in the image, without the halo."""
    spectrum: Array
    contrast: float
    """The standard deviation of the block's pixels."""
    buffer: Array
    """Room for the responses at every scale, which all of an image's blocks share."""

    @property
    def core_shape(self) -> tuple[int, int]:
        rows, columns = self.core
        return rows.stop - rows.start, columns.stop - columns.start

    def responses(self, scales: int) -> Iterator[Array]:
        """Yield each orientation's (scales, rows, columns) responses, halo included, finest scale first.

        The even filter's is the real part, and the odd one's the imaginary. Each overwrites the one before.
        """
        out = self.buffer[:scales]
        filtered = np.empty_like(self.spectrum)
        for wedge in _wedges(self.bank, *self.spectrum.shape[:2]):
            filtered.fill(0)
            for gains, response in zip(wedge.gains[:scales], out, strict=True):
                _multiply(self.spectrum.reshape(-1), wedge.runs, gains, filtered.reshape(-1))
                cv2.dft(filtered, response, cv2.DFT_INVERSE)
            yield out.view(np.complex64)[..., 0]

    def amplitudes(self, scales: int, step: int = 1) -> Array:
        """Return the (orientations, scales, rows, columns) amplitudes at every `step`th pixel of the core."""
        halo, (height, width) = self.bank.halo_px, self.core_shape
        core = np.s_[:, halo : halo + height : step, halo : halo + width : step]
        amplitudes = np.empty((self.bank.orientations, *self.buffer[:scales][core].shape[:3]), np.float32)
        for responses, out in zip(self.responses(scales), amplitudes, strict=True):
            np.abs(responses[core], out=out)
        return amplitudes


class _Span(NamedTuple):
    """A block along one axis."""

    core: slice
    side: int
    """With the halo at both ends."""


def blocks(image: Image, bank: FilterBank) -> Iterator[Block]:
    """Fill an image's gaps, and cut it into blocks whose cores cover it."""
    halo = bank.halo_px
    down, across = (_spans(size, halo) for size in image.shape)
    below, right = (last.core.start + last.side - halo - last.core.stop for last in (down[-1], across[-1]))
    padded = cv2.copyMakeBorder(fill_gaps(image), halo, below, halo, right, cv2.BORDER_REFLECT)
    room = np.empty((bank.scales * down[0].side * across[0].side, 2), np.float32)
    for (rows, height), (columns, width) in product(down, across):
        pixels = padded[rows.start : rows.start + height, columns.start : columns.start + width]
        mean, deviation = cv2.meanStdDev(pixels)
        tapered = (pixels - np.float32(mean.item())) * _taper(height, width, halo)
        spectrum = cv2.dft(tapered, flags=cv2.DFT_COMPLEX_OUTPUT)
        buffer = room[: bank.scales * height * width].reshape(bank.scales, height, width, 2)
        yield Block(bank, (rows, columns), spectrum, deviation.item(), buffer)


def orientation_field(image: Image, bank: FilterBank) -> Array:
    """Return Σ A(θ)·exp(2iθ) / (Σ A(θ) + ε) as complex64, θ running from the columns' axis to the rows'.

    Doubling the angle makes the field blind to reversed contrast, and rotating the image by a multiplies it
    by exp(2ia), so a rotated image needs no new filtering.
    """
    field = np.empty(image.shape, np.complex64)
    doubled = np.exp(-2j * bank.angles).astype(np.complex64)
    for block in blocks(image, bank):
        oriented = block.amplitudes(bank.scales).sum(axis=1)
        field[block.core] = np.tensordot(doubled, oriented, 1) / (oriented.sum(axis=0) + AMPLITUDE_FLOOR)
    return field


def filled_side_px(size_px: int, bank: FilterBank) -> int:
    """The largest side of an image that is cut into no more full-size blocks than one of `size_px`."""
    step = _FFT_SIDES_PX[-1] - 2 * bank.halo_px
    return math.ceil(size_px / step) * step


def _spans(size: int, halo: int) -> list[_Span]:
    """Cut one axis into blocks of the largest side, and a last one of the smallest that holds the rest."""
    sides = [side for side in _FFT_SIDES_PX if side >= 4 * halo] or [cv2.getOptimalDFTSize(4 * halo)]
    step = sides[-1] - 2 * halo
    cores = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    return [
        _Span(core, next(side for side in sides if core.start + side - 2 * halo >= core.stop))
        for core in cores
    ]


@lru_cache(maxsize=16)
def _taper(height: int, width: int, halo: int) -> Array:
    """Fade the outer halo, so that the FFT's wrap-around is no edge."""
    inward = (np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5 for side in (height, width))
    rows, columns = (np.sin(np.pi / 2 * np.minimum(distance / (halo / 2), 1)) ** 2 for distance in inward)
    return np.outer(rows, columns).astype(np.float32)


@dataclass(frozen=True)
class _Wedge:
    """One orientation's filters, kept only over the third of the spectrum where they are not zero."""

    runs: Array
    """(n, 2) start and stop in the flattened spectrum, real and imaginary parts interleaved."""
    gains: Array
    """(scales, frequencies), run after run, with the inverse FFT's 1/N."""


@lru_cache(maxsize=32)
def _wedges(bank: FilterBank, height: int, width: int) -> list[_Wedge]:
    down, right = np.fft.fftfreq(height)[:, None], np.fft.fftfreq(width)[None, :]
    radius, direction = np.hypot(right, down).ravel(), np.arctan2(-down, right).ravel()
    radius[0] = 1
    low_pass = 1 / (1 + (radius / _LOW_PASS_CUTOFF) ** (2 * _LOW_PASS_ORDER))
    wavelengths = bank.shortest_wavelength_px * bank.scale_factor ** np.arange(bank.scales)
    radial = np.exp(-(np.log(radius * wavelengths[:, None]) ** 2) / (2 * np.log(_BANDWIDTH) ** 2)) * low_pass
    wedges = []
    for angle in bank.angles:
        apart = np.abs((direction - angle + np.pi) % (2 * np.pi) - np.pi) * bank.orientations / 2
        inside = (apart < np.pi) & (low_pass > 1e-4)
        gains = radial[:, inside] * (np.cos(apart[inside]) + 1) / 2
        gains[gains < 1e-7] = 0  # Denormal numbers would slow the FFT many times over.
        runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
        wedges.append(_Wedge(2 * runs, np.ascontiguousarray(gains / (height * width), np.float32)))
    return wedges


@kernel
def _multiply(spectrum: Array, runs: Array, gains: Array, out: Array) -> None:
    """Write spectrum × gains over a wedge's runs, and leave the rest of `out` as it is."""
    done = 0
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 1]
        source, target, gain = spectrum[start:stop], out[start:stop], gains[done:]
        for index in range((stop - start) // 2):
            target[2 * index] = source[2 * index] * gain[index]
            target[2 * index + 1] = source[2 * index + 1] * gain[index]
        done += (stop - start) // 2
