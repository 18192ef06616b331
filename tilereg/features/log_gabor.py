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
from tilereg.compiled.lanes import LANES
from tilereg.features.fourier import as_strips, least_length, spectrum_of, transform
from tilereg.features.gaps import fill_gaps

_BANDWIDTH = 0.55  # Kovesi's σ/f: about two octaves.
_LOW_PASS_CUTOFF = 0.45  # In cycles a pixel. It keeps the filters out of the spectrum's corners.
_LOW_PASS_ORDER = 15  # Of that Butterworth filter, as in Kovesi's code.
_LEAST_GAIN = 1e-3  # A strip of the spectrum with no higher gain is not transformed.
_FFT_SIDES_PX = 64, 128, 192, 256  # Larger blocks do not fit in every processor's cache.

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
    """As strips, with rows and columns exchanged."""
    contrast: float
    """The standard deviation of the block's pixels."""

    @property
    def core_shape(self) -> tuple[int, int]:
        rows, columns = self.core
        return rows.stop - rows.start, columns.stop - columns.start

    @property
    def core_strips(self) -> int:
        return math.ceil(self.core_shape[1] / LANES)

    def responses(self, scales: int) -> Iterator[Array]:
        """Yield each orientation's (scales, strips, 2, rows, 8) even and odd responses, finest scale first.

        They start at the core's corner, and reach past it.
        """
        height, width = len(self.spectrum) * LANES, self.spectrum.shape[2]
        for wedge in _wedges(self.bank, height, width):
            yield transform(self.spectrum, wedge.gains[:scales], wedge.used, self.core_strips)

    def amplitudes(self, scales: int) -> Array:
        """Return the core's (orientations, scales, rows, columns) amplitudes."""
        height, width = self.core_shape
        amplitudes = np.empty((self.bank.orientations, scales, height, self.core_strips * LANES), np.float32)
        for responses, out in zip(self.responses(scales), amplitudes, strict=True):
            _write_amplitudes(responses, out)
        return amplitudes[..., :width]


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
    for (rows, height), (columns, width) in product(down, across):
        pixels = padded[rows.start : rows.start + height, columns.start : columns.start + width]
        mean, deviation = cv2.meanStdDev(pixels)
        # The transform wraps round, so the halo that lies before the core can follow it.
        spectrum = spectrum_of(pixels - np.float32(mean.item()), _taper(height, width, halo), halo)
        yield Block(bank, (rows, columns), spectrum, deviation.item())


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
    sides = [side for side in _FFT_SIDES_PX if side >= 4 * halo] or [least_length(4 * halo)]
    step = sides[-1] - 2 * halo
    cores = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    return [
        _Span(core, next(side for side in sides if core.start + side - 2 * halo >= core.stop))
        for core in cores
    ]


@lru_cache(maxsize=16)
def _taper(height: int, width: int, halo: int) -> Array:
    """Fade the outer halo, so that the FFT's wrap-around is no edge. As strips, from the core's corner."""
    inward = (np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5 for side in (height, width))
    rows, columns = (np.sin(np.pi / 2 * np.minimum(distance / (halo / 2), 1)) ** 2 for distance in inward)
    return as_strips(np.roll(np.outer(rows, columns), (-halo, -halo), (0, 1)))[None]


@dataclass(frozen=True)
class _Wedge:
    """One orientation's filters, kept only over the strips of the spectrum where they are not zero."""

    used: Array
    gains: Array
    """(scales, strips used, rows, 8), with the inverse transform's 1/N."""


@lru_cache(maxsize=32)
def _wedges(bank: FilterBank, height: int, width: int) -> list[_Wedge]:
    down, right = np.meshgrid(*(np.fft.fftfreq(side).astype(np.float32) for side in (height, width)))
    radius, direction = as_strips(np.hypot(right, down)), as_strips(np.arctan2(-down, right))
    radius[0, 0, 0] = 1
    low_pass = 1 / (1 + (radius / _LOW_PASS_CUTOFF) ** (2 * _LOW_PASS_ORDER))
    wavelengths = [bank.shortest_wavelength_px * bank.scale_factor**scale for scale in range(bank.scales)]
    apart = np.stack([np.log(radius * wavelength) for wavelength in wavelengths]) / math.log(_BANDWIDTH)
    radial = np.exp(-(apart**2) / 2) * np.where(low_pass > 1e-4, low_pass, 0)
    wedges = []
    for angle in bank.angles.tolist():
        turn = np.abs((direction - angle + np.pi) % (2 * np.pi) - np.pi) * bank.orientations / 2
        gains = radial * ((np.cos(np.minimum(turn, np.pi)) + 1) / 2)
        gains[gains < 1e-7] = 0  # Denormal numbers would slow the FFT many times over.
        used = np.flatnonzero(gains.max(axis=(0, 2, 3)) > _LEAST_GAIN)
        wedges.append(_Wedge(used, np.ascontiguousarray(gains[:, used] / (height * width))))
    return wedges


@kernel
def _write_amplitudes(responses: Array, out: Array) -> None:
    """From (scales, strips, 2, rows, 8) to (scales, rows, columns). `out` may have fewer rows."""
    found = np.empty(out.shape[1] * LANES, np.float32)
    for scale in range(len(out)):
        for strip in range(responses.shape[1]):
            even, odd = responses[scale, strip, 0].ravel(), responses[scale, strip, 1].ravel()
            for at in range(len(found)):
                found[at] = np.sqrt(even[at] * even[at] + odd[at] * odd[at])
            for row in range(out.shape[1]):
                for lane in range(LANES):
                    out[scale, row, strip * LANES + lane] = found[row * LANES + lane]
