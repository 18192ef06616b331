"""Phase congruency, with its moments and orientation (Kovesi 1999, 2003)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy import float32 as f32

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.compiled.lanes import LANES
from tilereg.features.log_gabor import FilterBank, blocks

_SPREAD_CUTOFF = 0.5  # Kovesi's c: the weight W discounts a response over a narrower spread of scales.
_SPREAD_GAIN = 10.0  # Kovesi's γ: how sharply W falls there.
# ε is a share of the block's contrast, so that the image's unit does not matter.
_EPSILON_SHARE = 1e-4
# The planes of `sums`, which add up over orientations. The last three are the moments' tensor.
_ENERGY, _AMPLITUDE, _ODD_X, _ODD_Y, _XX, _XY, _YY = range(7)


@dataclass(frozen=True)
class PhaseFeatures:
    """Four float32 maps of the image's shape."""

    magnitude: Image
    orientation_deg: Image
    """The direction across the feature, anticlockwise on the screen, folded to [0, 180)."""
    edge: Image
    """The maximum moment, M."""
    corner: Image
    """The minimum moment, m."""


def phase_features(
    image: Image, bank: FilterBank, thresholds: Array | None = None, amplitude_floor: float = 0.0
) -> PhaseFeatures:
    """Compute PC = Σ W·max(Σ A·ΔΦ − T, 0) / (Σ A + ε). Values at and beside NaNs are those of a smooth fill.

    `thresholds` holds T for each orientation (none by default). `amplitude_floor` is added to ε, in the
    image's unit: fainter structure fades out.
    """
    if thresholds is None:
        thresholds = np.zeros(bank.orientations)
    magnitude, edge, corner, odd_x, odd_y = maps = np.empty((5, *image.shape), f32)
    scales, angles = tuple(range(bank.scales)), bank.angles
    for block in blocks(image, bank):
        (rows, columns), (height, width) = block.core, block.core_shape
        sums = np.zeros((block.core_strips, 7, height * LANES), f32)
        epsilon = f32(_EPSILON_SHARE * block.contrast + amplitude_floor + 1e-18)
        for responses, angle, noise in zip(block.responses(len(scales)), angles, thresholds, strict=True):
            _add_orientation(responses.reshape(*responses.shape[:3], -1), scales, angle, noise, epsilon, sums)
        _write_maps(sums, bank.orientations, epsilon, maps, rows.start, columns.start, width)
    orientation = cv2.phase(odd_x, odd_y, odd_x, angleInDegrees=True)
    _fold_to_180(orientation.reshape(-1))
    return PhaseFeatures(magnitude, orientation, edge, corner)


def noise_thresholds(samples: Iterable[Image], bank: FilterBank, k: float) -> Array:
    """Estimate T for each orientation: the mean noise energy plus `k` standard deviations.

    Noise amplitudes follow a Rayleigh distribution, whose parameter comes from the median amplitude at the
    finest scale and falls by the scale factor at each further one.
    """
    amplitudes = []
    for sample in samples:
        for block in blocks(sample, bank):
            valid = np.isfinite(sample[block.core][::2, ::2])
            finest = block.amplitudes(scales=1)[:, 0, ::2, ::2]
            amplitudes.append(finest[:, valid])
    pooled = np.concatenate(amplitudes, axis=1)
    if not pooled.size:
        return np.zeros(bank.orientations)
    rayleigh = np.median(pooled, axis=1) / math.sqrt(math.log(4))
    over_scales = rayleigh * np.sum(bank.scale_factor ** -np.arange(bank.scales, dtype=float))
    return over_scales * (math.sqrt(math.pi / 2) + k * math.sqrt((4 - math.pi) / 2))


@kernel
def _add_orientation(
    responses: Array, scales: tuple[int, ...], angle: float, threshold: float, epsilon: f32, sums: Array
) -> None:
    """Add one orientation's (scales, strips, 2, pixels) responses to the (strips, 7, pixels) `sums`.

    A tuple's length is known when compiling, so the loops over `scales` unroll and the strip vectorises.
    """
    pixels = sums.shape[2]
    cos, sin, noise = f32(math.cos(angle)), f32(math.sin(angle)), f32(threshold)
    terms = np.empty((4, pixels), f32)
    energies, totals, odds, congruencies = terms[0], terms[1], terms[2], terms[3]
    for strip in range(len(sums)):
        for x in range(pixels):
            even = odd = total = largest = across = f32(0)
            for scale in range(len(scales)):
                e, o = responses[scale, strip, 0, x], responses[scale, strip, 1, x]
                amplitude = np.sqrt(e * e + o * o)
                even, odd, total = even + e, odd + o, total + amplitude
                largest = amplitude if amplitude > largest else largest
            for scale in range(len(scales)):
                e, o = responses[scale, strip, 0, x], responses[scale, strip, 1, x]
                across += abs(e * odd - o * even)
            # Σ A·cos(φ − mean φ) is the length of the summed response.
            squared = even * even + odd * odd
            energy = (squared - across) / (np.sqrt(squared) + epsilon) - noise
            spread = (total / (largest + epsilon) - f32(1)) * f32(1 / (len(scales) - 1))
            energy /= f32(1) + _exp(f32(_SPREAD_GAIN) * (f32(_SPREAD_CUTOFF) - spread))
            energy = energy if energy > 0 else f32(0)
            congruency = energy / (total + epsilon)
            energies[x], totals[x], odds[x], congruencies[x] = energy, total, odd, congruency * congruency
        _add_scaled(sums[strip, _ENERGY], energies, f32(1))
        _add_scaled(sums[strip, _AMPLITUDE], totals, f32(1))
        _add_scaled(sums[strip, _ODD_X], odds, cos)
        _add_scaled(sums[strip, _ODD_Y], odds, sin)
        _add_scaled(sums[strip, _XX], congruencies, cos * cos)
        _add_scaled(sums[strip, _XY], congruencies, cos * sin)
        _add_scaled(sums[strip, _YY], congruencies, sin * sin)


@kernel
def _add_scaled(total: Array, values: Array, factor: f32) -> None:
    for x in range(len(values)):
        total[x] += factor * values[x]


@kernel
def _exp(x: f32) -> f32:
    """exp(x) to 0.02% for |x| ≤ 6. The library's exp would keep the calling loop from vectorising."""
    x = x * f32(1 / 16)
    y = f32(1) + x * (f32(1) + x * (f32(1 / 2) + x * (f32(1 / 6) + x * (f32(1 / 24) + x * f32(1 / 120)))))
    y *= y
    y *= y
    y *= y
    return y * y


@kernel
def _write_maps(
    sums: Array, orientations: int, epsilon: f32, maps: Array, top: int, left: int, width: int
) -> None:
    """Write a block's magnitude, maximum moment, minimum moment and two odd sums into `maps`."""
    per_orientation, all_epsilon = f32(1 / orientations), f32(orientations * epsilon)
    for strip in range(len(sums)):
        energy, amplitude = sums[strip, _ENERGY], sums[strip, _AMPLITUDE]
        xx, xy, yy = sums[strip, _XX], sums[strip, _XY], sums[strip, _YY]
        for x in range(len(energy)):
            energy[x] /= amplitude[x] + all_epsilon
        for x in range(len(energy)):
            trace = xx[x] + yy[x]
            eigenvalue_gap = np.sqrt(f32(4) * xy[x] * xy[x] + (xx[x] - yy[x]) * (xx[x] - yy[x]))
            xx[x] = (trace + eigenvalue_gap) * per_orientation
            yy[x] = abs(trace - eigenvalue_gap) * per_orientation
    line = np.empty(len(sums) * LANES, f32)
    for index, plane in enumerate((_ENERGY, _XX, _YY, _ODD_X, _ODD_Y)):
        for row in range(sums.shape[2] // LANES):
            for strip in range(len(sums)):
                for lane in range(LANES):
                    line[strip * LANES + lane] = sums[strip, plane, np.uint64(row * LANES + lane)]
            out = maps[index, top + row, left:]
            for x in range(width):
                out[x] = line[x]


@kernel
def _fold_to_180(degrees: Array) -> None:
    for index in range(len(degrees)):
        folded = degrees[index] - f32(180) if degrees[index] >= 180 else degrees[index]
        degrees[index] = folded if folded < 180 else f32(0)
