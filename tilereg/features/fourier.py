"""Fourier transforms of a filter bank's blocks, eight columns at a time (Cooley and Tukey, radix 4).

A library's transform cannot skip what a filter has set to zero or what the halo discards, and it interleaves
real and imaginary parts, which slows the kernels that read them.

A block is held as strips: (columns / 8, 2, rows, 8), real parts first. A transform exchanges rows and columns.
"""

from typing import NamedTuple

import numpy as np

from tilereg.arrays import Array
from tilereg.compiled import kernel
from tilereg.compiled.lanes import LANES, load, store, times_i, transpose

_HALF, _SIN_60 = np.complex64(0.5), np.complex64(1j * np.sin(np.pi / 3))


class _Plan(NamedTuple):
    """For one length: 2, 3 or 4 times a power of four."""

    radix: int
    """That first factor."""
    order: Array
    """The rows in the order in which the first pass takes them."""
    roots: Array
    """exp(2πi·k / length) for each k."""


def least_length(size: int) -> int:
    """The shortest length of 64 or more that can be transformed and holds `size`."""
    power = 16
    while 4 * power < size:
        power *= 4
    return next(radix * power for radix in (2, 3, 4) if radix * power >= max(size, 64))


def as_strips(plane: Array) -> Array:
    """Copy real (rows, columns) values to (columns / 8, rows, 8)."""
    return np.ascontiguousarray(plane.reshape(len(plane), -1, LANES).swapaxes(0, 1), np.float32)


@kernel
def spectrum_of(plane: Array, weights: Array, origin: int) -> Array:
    """The forward transform of a real plane times `weights`, which are one set of gains.

    The plane is first rolled round, so that its row and its column number `origin` come first.
    """
    rows, columns = plane.shape
    block, line = np.zeros((columns // LANES, 2, rows, LANES), np.float32), np.empty(2 * columns, np.float32)
    for row in range(rows):
        source, rolled = plane[(row + origin) % rows], line[origin:]
        for column in range(columns):
            line[column] = line[columns + column] = source[column]
        for strip in range(len(block)):
            for lane in range(LANES):
                block[strip, 0, row, lane] = rolled[strip * LANES + lane]
    spectrum = transform(block, weights, np.arange(len(block)), rows // LANES)[0]
    for strip in range(len(spectrum)):  # For real values, the two directions differ by a conjugation.
        imaginary = spectrum[strip, 1].ravel()
        for index in range(len(imaginary)):
            imaginary[index] = -imaginary[index]
    return spectrum


@kernel
def transform(block: Array, gains: Array, used: Array, strips: int) -> Array:
    """Return the first `strips` of the inverse transform, not scaled, of the block times each set of gains.

    `gains` is real and (sets, strips used, rows, 8). The block's strips that are not `used` count as zero.
    """
    rows, columns, f32 = block.shape[2], len(block) * LANES, np.float32
    down = _plan(rows)
    across = down if columns == rows else _plan(columns)
    filtered, halfway = np.empty((2, rows, LANES), f32), np.empty((len(used), 2, rows, LANES), f32)
    transposed, out = (
        np.zeros((2, columns, LANES), f32),
        np.empty((len(gains), strips, 2, columns, LANES), f32),
    )
    for index in range(len(gains)):
        for count, strip in enumerate(used):
            for part in range(2):
                _multiply(block[strip, part].ravel(), gains[index, count].ravel(), filtered[part].ravel())
            _transform_strip(filtered, down, halfway[count])
        for target in range(strips):
            for count, strip in enumerate(used):
                transpose(halfway[count], target * LANES, transposed, strip * LANES)
            _transform_strip(transposed, across, out[index, target])
    return out


@kernel
def _plan(length: int) -> _Plan:
    radix = length
    while radix > 4:
        radix //= 4
    order, roots = np.empty(length, np.uint64), np.empty(length, np.complex64)
    root, turn = complex(1), np.exp(2j * np.pi / length)
    for row in range(length):
        # The row's digits are reversed: the first in base `radix`, and the others in base 4.
        place, rest, span = row % radix, row // radix, radix
        while span < length:
            place, rest, span = 4 * place + rest % 4, rest // 4, 4 * span
        order[row], roots[row] = place, root
        root *= turn  # In double precision, which loses nothing that single precision would keep.
    return _Plan(radix, order, roots)


@kernel
def _multiply(values: Array, gains: Array, out: Array) -> None:
    for index in range(len(out)):
        out[index] = values[index] * gains[index]


@kernel
def _transform_strip(strip: Array, plan: _Plan, out: Array) -> None:
    """Transform each of a strip's eight columns. Each pass joins four transforms into one."""
    length, span, roots = len(plan.order), plan.radix, plan.roots
    _first_pass(strip, plan, out)
    while span < length:
        step = length // (4 * span)
        for row in range(0, length, 4 * span):
            a, b = load(out, row), load(out, row + span)
            c, d = load(out, row + 2 * span), load(out, row + 3 * span)
            _store_four_point_transform(a, b, c, d, out, row, span)
            for k in range(1, span):
                turn = np.uint64(k * step)
                once, twice, thrice = roots[turn], roots[turn + turn], roots[turn + turn + turn]
                a, b = load(out, row + k), load(out, row + k + span) * once
                c, d = load(out, row + k + 2 * span) * twice, load(out, row + k + 3 * span) * thrice
                _store_four_point_transform(a, b, c, d, out, row + k, span)
        span *= 4


@kernel
def _first_pass(strip: Array, plan: _Plan, out: Array) -> None:
    order = plan.order
    for row in range(0, len(order), plan.radix):
        a, b = load(strip, order[row]), load(strip, order[row + 1])
        if plan.radix == 2:
            store(out, row, a + b)
            store(out, row + 1, a - b)
        elif plan.radix == 3:
            c = load(strip, order[row + 2])
            middle, turned = a - (b + c) * _HALF, (b - c) * _SIN_60
            store(out, row, a + b + c)
            store(out, row + 1, middle + turned)
            store(out, row + 2, middle - turned)
        else:
            c, d = load(strip, order[row + 2]), load(strip, order[row + 3])
            _store_four_point_transform(a, b, c, d, out, row, 1)


@kernel
def _store_four_point_transform(
    a: Array, b: Array, c: Array, d: Array, out: Array, row: int, span: int
) -> None:
    turned = times_i(b - d)
    store(out, row, (a + c) + (b + d))
    store(out, row + span, (a - c) + turned)
    store(out, row + 2 * span, (a + c) - (b + d))
    store(out, row + 3 * span, (a - c) - turned)
