"""Kovesi's log-Gabor filter bank, applied in blocks that are small enough for a fast FFT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel

_BANDWIDTH = 0.55
_LOW_PASS_CUTOFF, _LOW_PASS_ORDER = 0.45, 15
# Sides for which OpenCV's FFT is quick, each with its relative cost per pixel. Small ones end so soon that
# threads spend their time handing over the GIL.
_FFT_COSTS = {64: 2.0, 128: 1.5, 192: 1.2, 256: 1.1, 320: 1.1, 384: 1.05}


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
        return max(8, math.ceil(self.shortest_wavelength_px * self.scale_factor ** (self.scales - 1)))


@dataclass(frozen=True)
class Block:
    """One block's spectrum. `core` is its place in the image; its halo lies around that."""

    bank: FilterBank
    core: tuple[slice, slice]
    spectrum: Array
    contrast: float

    def respond(self, orientation: int, out: Array) -> None:
        """Fill `out`, (scales, rows, columns, 2), with even and odd responses, finest scale first."""
        wedge = _wedges(self.bank, *self.spectrum.shape[:2])[orientation]
        filtered = np.zeros_like(self.spectrum)
        for gains, response in zip(wedge.gains, out, strict=False):
            _multiply(self.spectrum.reshape(-1), wedge.runs, gains, filtered.reshape(-1))
            cv2.dft(filtered, response, cv2.DFT_INVERSE)


def blocks(image: Image, bank: FilterBank) -> Iterator[Block]:
    """Cut an image with no gaps into blocks of one shape, whose cores cover it."""
    halo = bank.halo_px
    height, width = (_fft_side(size, halo) for size in image.shape)
    step_y, step_x = height - 2 * halo, width - 2 * halo
    rows, columns = image.shape
    padded = cv2.copyMakeBorder(
        image, halo, halo + -rows % step_y, halo, halo + -columns % step_x, cv2.BORDER_REFLECT
    )
    taper = _taper(height, width, halo)
    for top in range(0, rows, step_y):
        for left in range(0, columns, step_x):
            pixels = padded[top : top + height, left : left + width]
            mean, deviation = cv2.meanStdDev(pixels)
            spectrum = cv2.dft((pixels - np.float32(mean.item())) * taper, flags=cv2.DFT_COMPLEX_OUTPUT)
            core = np.s_[top : min(top + step_y, rows), left : min(left + step_x, columns)]
            yield Block(bank, core, spectrum, deviation.item())


def _fft_side(size: int, halo: int) -> int:
    costs = {side: cost for side, cost in _FFT_COSTS.items() if side >= 4 * halo}
    if not costs:
        return cv2.getOptimalDFTSize(4 * halo)
    return min(costs, key=lambda side: math.ceil(size / (side - 2 * halo)) * side * costs[side])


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


@lru_cache(maxsize=12)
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
    done = 0
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 1]
        source, target, gain = spectrum[start:stop], out[start:stop], gains[done:]
        for index in range((stop - start) // 2):
            target[2 * index] = source[2 * index] * gain[index]
            target[2 * index + 1] = source[2 * index + 1] * gain[index]
        done += (stop - start) // 2
