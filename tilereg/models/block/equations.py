"""A block's linear equations, and their sparse least-squares solution.

Positions and shifts are complex numbers. A scene's affine shift at z is t + a·z + b·z̄: a turns and scales it,
and b shears it or scales one axis. The two have different priors, so a strip that is long but thin fixes a
scene across its whole width by what it measures along its length.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tilereg.arrays import Array, Points
from tilereg.models.block.tie_points import BlockPair
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import Offsets
from tilereg.models.mapping import Mapping

# An affine model needs no more of a pair than the means of its points in this many cells each way.
_CELLS = 7
_UNIT_PX = 1000  # The unit of z, which keeps the equations well conditioned.
# Scales of t, a and b. The prior is Cauchy's, so it yields to a slope that is well measured.
# That of t only keeps a block without control from being singular.
_PRIOR_PX = np.array([3e3, 0.005 * _UNIT_PX, 0.0003 * _UNIT_PX])


@dataclass(frozen=True)
class Equations:
    """design · (first scene's t, a, b, second scene's t, a, b) = gap, for each cell of each pair."""

    centres: Array
    """(scenes,): where each scene's z is 0."""
    ends: Array
    """(pairs, 2) scenes."""
    design: Array
    """(pairs, cells, 6)"""
    gap: Array
    weight: Array
    """(pairs, cells), 0 for an empty cell."""
    pixel_px: Array

    @classmethod
    def of(cls, pairs: Sequence[BlockPair], mappings: Sequence[Mapping]) -> Self:
        """Linearise about the ground on which these mappings put the points."""
        centres = _complex(np.array([~mapping.frame * mapping.image.extent.centre for mapping in mappings]))
        shape = len(pairs), _CELLS**2
        design, gap, weight = np.zeros((*shape, 6), complex), np.zeros(shape, complex), np.zeros(shape)
        for row, pair in enumerate(pairs):
            (in_first, in_second, gap[row]), weight[row] = _cell_means(pair, mappings)
            if not pair.is_control:
                design[row, :, :3] = -_affine_terms(in_first - centres[pair.first])
            design[row, :, 3:] = _affine_terms(in_second - centres[pair.second])
        ends = np.array([(pair.first, pair.second) for pair in pairs], int).reshape(-1, 2)
        return cls(centres, ends, design, gap, weight, np.array([pair.pixel_px for pair in pairs]))

    def solve(
        self, weight: Array, earlier: Array | None, terms: int, mean_share: Array | None = None
    ) -> Array:
        """Return (scenes, 3) values of t, a and b, of which only the first `terms` are free.

        The prior is reweighted by the `earlier` solution. Where `mean_share` is given, each pair's mean
        gap has only that share of its weight, and the differences between its cells keep theirs.
        """
        count = len(self.centres)
        design = self.design if terms == 3 else self.design[..., [*range(terms), *range(3, 3 + terms)]]
        weighted = design.conj().swapaxes(1, 2)
        weighted *= weight[:, None]
        if mean_share is not None:
            discount = (1 - mean_share) / np.maximum(weight.sum(axis=1), 1e-30)
            weighted -= weighted.sum(axis=2, keepdims=True) * (discount[:, None] * weight)[:, None]
        # The reference's columns are zero, so any scene can stand in for it.
        unknowns = (np.maximum(self.ends, 0)[..., None] * terms + np.arange(terms)).reshape(-1, 2 * terms)
        places = unknowns.repeat(2 * terms, axis=1).ravel(), np.tile(unknowns, 2 * terms).ravel()
        normal = sparse.csc_array(((weighted @ design).ravel(), places), shape=(count * terms,) * 2)
        right = np.zeros(count * terms, complex)
        np.add.at(right, unknowns, (weighted @ self.gap[..., None])[..., 0])
        solved = np.zeros((count, 3), complex)
        prior = 1 / (_PRIOR_PX**2 + abs(solved if earlier is None else earlier) ** 2)
        normal += sparse.diags_array(prior[:, :terms].ravel())
        factor = splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        solved[:, :terms] = factor.solve(right).reshape(count, terms)
        return solved

    def misfit_px(self, solved: Array) -> Array:
        """The (pairs, cells) lengths of the residuals."""
        return abs((self.design @ solved[self.ends].reshape(-1, 6, 1))[..., 0] - self.gap)

    def median(self, values: Array) -> Array:
        """Each pair's median of (pairs, cells) values."""
        used = self.weight > 0
        middle = np.maximum(used.sum(axis=1, keepdims=True) - 1, 0) // 2
        return np.take_along_axis(np.sort(np.where(used, values, np.inf)), middle, axis=1)[:, 0]

    def scatter_px(self) -> Array:
        """How far each pair's points lie from an affine model of their own: noise, and relief."""
        design, weight = self.design[..., 3:], self.weight
        for _ in range(3):
            weighted = design.conj().swapaxes(1, 2) * weight[:, None]
            own = np.linalg.solve(weighted @ design + 1e-9 * np.eye(3), weighted @ self.gap[..., None])
            misfit = abs((design @ own)[..., 0] - self.gap)
            scatter = np.nan_to_num(self.median(misfit), posinf=0)
            weight = self.weight / (1 + (misfit / (2 * scatter + 0.1 * self.pixel_px)[:, None]) ** 2)
        return scatter

    def corrections(self, solved: Array) -> list[AffineCorrection]:
        t, a, b = (solved / (1, _UNIT_PX, _UNIT_PX)).T
        columns = np.stack([a + b, 1j * (a - b), t - a * self.centres - b * self.centres.conj()], axis=1)
        return [AffineCorrection(np.array([row.real, row.imag])) for row in columns]


def _cell_means(pair: BlockPair, mappings: Sequence[Mapping]) -> tuple[Array, Array]:
    """Return each cell's mean position in both scenes' frames and its mean gap, (3, cells), and its weight."""
    points = pair.read()
    ground, weight = pair.ground_px(points, mappings), points.weight / pair.pixel_px**2
    second = mappings[pair.second].offsets(ground, points.second_px, weight)
    if pair.is_control:
        first = Offsets(ground, np.zeros_like(ground), weight)
    else:
        first = mappings[pair.first].offsets(ground, points.first_px, weight)
    values = _complex(np.array([first.at, second.at, second.shift - first.shift]))
    known = np.isfinite(values).all(axis=0)
    cells, totals = _cells(ground[known]), np.zeros((3, _CELLS**2), complex)
    np.add.at(totals.T, cells, (values * weight).T[known])
    weights = np.bincount(cells, weight[known], _CELLS**2)
    return totals / np.where(weights > 0, weights, 1), weights


def _affine_terms(from_centre_px: Array) -> Array:
    z = from_centre_px / _UNIT_PX
    return np.column_stack([np.ones_like(z), z, z.conj()])


def _cells(points: Points) -> Array:
    if len(points) <= _CELLS**2:
        return np.arange(len(points))
    column, row = ((points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1) * _CELLS).astype(int).T
    return row * _CELLS + column


def _complex(points: Array) -> Array:
    return points[..., 0] + 1j * points[..., 1]
