"""Phase congruency, with its moments and orientation (Kovesi 1999, 2003)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from tilereg.arrays import Array, Image
from tilereg.compiled import kernel
from tilereg.features.gaps import fill_gaps
from tilereg.features.log_gabor import FilterBank, blocks

_SPREAD_CUTOFF, _SPREAD_GAIN = 0.5, 10.0
# ε is a share of the block's contrast, so that the image's unit does not matter.
_EPSILON_SHARE = 1e-4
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
    magnitude, odd_x, odd_y, edge, corner = maps = np.empty((5, *image.shape), np.float32)
    responses = sums = None
    scales = tuple(range(bank.scales))
    for block in blocks(fill_gaps(image), bank):
        rows, columns = block.core
        height, width = rows.stop - rows.start, columns.stop - columns.start
        if responses is None or sums is None:
            responses = np.empty((bank.scales, *block.spectrum.shape), np.float32)
            sums = np.empty((height, 7, width), np.float32)
        sums.fill(0)
        epsilon = np.float32(_EPSILON_SHARE * block.contrast + amplitude_floor + 1e-18)
        for index, angle in enumerate(bank.angles):
            block.respond(index, responses)
            flat = responses.reshape(bank.scales, responses.shape[1], -1)
            _add_orientation(
                flat, scales, bank.halo_px, angle, thresholds[index], epsilon, sums[:height], width
            )
        _finish(sums[:height], width, bank.orientations, epsilon, maps, rows.start, columns.start)
    orientation = cv2.phase(odd_x, odd_y, angleInDegrees=True)
    _fold(orientation.reshape(-1))
    return PhaseFeatures(magnitude, orientation, edge, corner)


def noise_thresholds(samples: Iterable[Image], bank: FilterBank, k: float) -> Array:
    """Estimate T for each orientation: the mean noise energy plus `k` standard deviations.

    Noise amplitudes follow a Rayleigh distribution, whose parameter comes from the median amplitude at the
    finest scale and falls by the scale factor at each further one.
    """
    amplitudes, halo = [], bank.halo_px
    for sample in samples:
        for block in blocks(fill_gaps(sample), bank):
            valid = np.isfinite(sample[block.core][::2, ::2])
            finest = np.empty((bank.orientations, 1, *block.spectrum.shape), np.float32)
            for index in range(bank.orientations):
                block.respond(index, finest[index])
            core = finest.view(np.complex64)[:, 0, halo::2, halo::2, 0][:, : len(valid), : valid.shape[1]]
            amplitudes.append(np.abs(core[:, valid]))
    pooled = np.concatenate(amplitudes, axis=1)
    if not pooled.size:
        return np.zeros(bank.orientations)
    rayleigh = np.median(pooled, axis=1) / math.sqrt(math.log(4))
    over_scales = rayleigh * np.sum(bank.scale_factor ** -np.arange(bank.scales, dtype=float))
    return over_scales * (math.sqrt(math.pi / 2) + k * math.sqrt((4 - math.pi) / 2))


@kernel
def _add_orientation(
    responses: Array,
    scales: tuple[int, ...],
    halo: int,
    angle: float,
    threshold: float,
    epsilon: np.float32,
    sums: Array,
    width: int,
) -> None:
    """Add one orientation's terms to `sums`.

    A tuple's length is known when compiling, so the loops over `scales` unroll and the row vectorises.
    """
    f32 = np.float32
    cos, sin, noise = f32(math.cos(angle)), f32(math.sin(angle)), f32(threshold)
    terms = np.empty((4, width), f32)
    energies, totals, odds, congruencies = terms[0], terms[1], terms[2], terms[3]
    for row in range(len(sums)):
        for x in range(width):
            at = np.uint64(2 * (x + halo))
            even = odd = total = largest = across = f32(0)
            for scale in range(len(scales)):
                e, o = responses[scale, row + halo, at], responses[scale, row + halo, at + np.uint64(1)]
                amplitude = np.sqrt(e * e + o * o)
                even, odd, total = even + e, odd + o, total + amplitude
                largest = amplitude if amplitude > largest else largest
            for scale in range(len(scales)):
                e, o = responses[scale, row + halo, at], responses[scale, row + halo, at + np.uint64(1)]
                across += abs(e * odd - o * even)
            # Σ A·cos(φ − mean φ) is the length of the summed response.
            squared = even * even + odd * odd
            energy = (squared - across) / (np.sqrt(squared) + epsilon) - noise
            spread = (total / (largest + epsilon) - f32(1)) * f32(1 / (len(scales) - 1))
            energy /= f32(1) + _exp(f32(_SPREAD_GAIN) * (f32(_SPREAD_CUTOFF) - spread))
            energy = energy if energy > 0 else f32(0)
            congruency = energy / (total + epsilon)
            energies[x], totals[x], odds[x], congruencies[x] = energy, total, odd, congruency * congruency
        _add_scaled(sums[row, _ENERGY], energies, f32(1))
        _add_scaled(sums[row, _AMPLITUDE], totals, f32(1))
        _add_scaled(sums[row, _ODD_X], odds, cos)
        _add_scaled(sums[row, _ODD_Y], odds, sin)
        _add_scaled(sums[row, _XX], congruencies, cos * cos)
        _add_scaled(sums[row, _XY], congruencies, cos * sin)
        _add_scaled(sums[row, _YY], congruencies, sin * sin)


@kernel
def _add_scaled(total: Array, values: Array, factor: np.float32) -> None:
    for x in range(len(values)):
        total[x] += factor * values[x]


@kernel
def _exp(x: np.float32) -> np.float32:
    """exp(x) to 0.02% for |x| ≤ 6. The library's exp would keep the calling loop from vectorising."""
    f32 = np.float32
    x = x * f32(1 / 16)
    y = f32(1) + x * (f32(1) + x * (f32(1 / 2) + x * (f32(1 / 6) + x * (f32(1 / 24) + x * f32(1 / 120)))))
    y *= y
    y *= y
    y *= y
    return y * y


@kernel
def _finish(
    sums: Array, width: int, orientations: int, epsilon: np.float32, maps: Array, top: int, left: int
) -> None:
    f32 = np.float32
    per_orientation, all_epsilon = f32(1 / orientations), f32(orientations * epsilon)
    for row in range(len(sums)):
        energy, amplitude = sums[row, _ENERGY], sums[row, _AMPLITUDE]
        xx, xy, yy = sums[row, _XX], sums[row, _XY], sums[row, _YY]
        magnitude, edge, corner = (
            maps[0, top + row, left:],
            maps[3, top + row, left:],
            maps[4, top + row, left:],
        )
        for x in range(width):
            magnitude[x] = energy[x] / (amplitude[x] + all_epsilon)
        for x in range(width):
            gap = np.sqrt(f32(4) * xy[x] * xy[x] + (xx[x] - yy[x]) * (xx[x] - yy[x]))
            edge[x] = (xx[x] + yy[x] + gap) * per_orientation
            corner[x] = abs(xx[x] + yy[x] - gap) * per_orientation
        for source, target in ((_ODD_X, 1), (_ODD_Y, 2)):
            odd, out = sums[row, source], maps[target, top + row, left:]
            for x in range(width):
                out[x] = odd[x]


@kernel
def _fold(degrees: Array) -> None:
    for index in range(len(degrees)):
        folded = degrees[index] - np.float32(180) if degrees[index] >= 180 else degrees[index]
        degrees[index] = folded if folded < 180 else np.float32(0)
