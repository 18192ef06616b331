"""Descriptor correlation, summed over small patches in the spatial domain.

Correlation sums are additive, so each is computed once, and a template of any size is a sum of patches.
"""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.compiled import kernel
from tilereg.features.descriptors.hopc import CELL_PX, Descriptor


@dataclass(frozen=True)
class PatchScores:
    """A rectangle of patches. Sums are in units of a whole patch's blocks."""

    surface: Array
    """(rows, columns, 2·radius + 1, 2·radius + 1): the sum at each (row, column) offset, less its mean.

    A block that has no partner at some offset adds the mean there, so missing data favours no offset.
    """
    baseline: Array
    """(rows, columns): that mean."""
    fill: Array
    """(rows, columns): the share of the patch's blocks that had a partner."""

    @classmethod
    def empty(cls, rows: int, columns: int, radius_px: int) -> "PatchScores":
        side = 2 * radius_px + 1
        baseline, fill = np.zeros((2, rows, columns), np.float32)
        return cls(np.zeros((rows, columns, side, side), np.float32), baseline, fill)

    def paste(self, other: "PatchScores", top: int, left: int) -> None:
        """Copy in whatever part of `other`, placed at (`top`, `left`), falls inside."""
        here, there = [], []
        for start, size, room in zip((top, left), other.fill.shape, self.fill.shape, strict=True):
            low, high = max(start, 0), max(min(start + size, room), start, 0)
            here.append(slice(low, high))
            there.append(slice(low - start, high - start))
        self.surface[*here], self.baseline[*here] = other.surface[*there], other.baseline[*there]
        self.fill[*here] = other.fill[*there]


def correlate_patches(
    reference: Descriptor, moving: Descriptor, margin_px: int, radius_px: int, patch_cells: int
) -> PatchScores:
    """Correlate every patch of the reference at every offset within `radius_px`.

    The reference holds whole patches with `margin_px` (a cell or more) around them, and the moving
    descriptor a further `radius_px`.
    """
    rows, columns = ((size - 2 * margin_px) // (CELL_PX * patch_cells) for size in reference.values.shape)
    side = 2 * radius_px + 1
    # The patches' cells, and one more all round for their outer blocks.
    first_px = margin_px - CELL_PX + CELL_PX // 2
    height, width = rows * patch_cells + 2, columns * patch_cells + 2
    fixed = reference.lattices(first_px, 1, height, width)[0, 0]
    sums, counts = np.empty((2, rows, columns, side, side), np.float32)
    # Offsets a whole number of cells apart read the same lattice of moving cells.
    starts, reach = min(CELL_PX, side), (side - 1) // CELL_PX
    sliding = moving.lattices(first_px, starts, height + reach, width + reach)
    channels = tuple(range(reference.channels))
    for dy, dx in np.ndindex(starts, starts):
        offsets = np.s_[:, :, dy::CELL_PX, dx::CELL_PX]
        _correlate(fixed, sliding[dy, dx], channels, patch_cells, sums[offsets], counts[offsets])
    baseline, fill = sums.mean(axis=(2, 3)), counts.mean(axis=(2, 3))
    sums -= counts * (baseline / np.maximum(fill, 1e-9))[..., None, None]
    blocks = patch_cells**2
    return PatchScores(sums / blocks, baseline / blocks, fill / blocks)


@kernel
def _correlate(
    fixed: Array, sliding: Array, channels: tuple[int, ...], patch_cells: int, sums: Array, counts: Array
) -> None:
    """Sum and count each patch's block dot products, at each offset of whole cells between two lattices.

    A tuple's length is known when compiling, so the loop over `channels` unrolls. Unsigned indices vectorise.
    """
    f32, width, gains = np.float32, np.uint64(fixed.shape[2]), len(channels)
    one, two = np.uint64(1), np.uint64(2)
    dots = np.empty((sums.shape[3], patch_cells + 2, width), f32)
    three_rows, column_sums, column_counts = np.empty(width, f32), np.empty(width, f32), np.empty(width, f32)
    for patch_row in range(sums.shape[0]):
        top = patch_row * patch_cells
        for dy in range(sums.shape[2]):
            # Two rows stay in the cache for all the offsets along them.
            for row in range(patch_cells + 2):
                for dx in range(np.uint64(len(dots))):
                    for x in range(width):
                        dot = f32(0)
                        for channel in range(len(channels)):
                            dot += fixed[top + row, channel, x] * sliding[top + row + dy, channel, x + dx]
                        dots[dx, row, x] = dot
            for dx in range(np.uint64(len(dots))):
                column_sums[:], column_counts[:] = 0, 0
                for row in range(1, patch_cells + 1):
                    for x in range(width):
                        three_rows[x] = dots[dx, row - 1, x] + dots[dx, row, x] + dots[dx, row + 1, x]
                    for x in range(width - two):
                        gain = fixed[top + row, gains, x + one] * sliding[top + row + dy, gains, x + dx + one]
                        column_sums[x] += gain * (three_rows[x] + three_rows[x + one] + three_rows[x + two])
                        column_counts[x] += f32(1) if gain > 0 else f32(0)
                for patch in range(sums.shape[1]):
                    total = count = f32(0)
                    for x in range(np.uint64(patch * patch_cells), np.uint64((patch + 1) * patch_cells)):
                        total += column_sums[x]
                        count += column_counts[x]
                    sums[patch_row, patch, dy, dx], counts[patch_row, patch, dy, dx] = total, count
