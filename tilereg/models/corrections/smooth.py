"""The smooth local correction: a penalised cubic B-spline surface (Eilers and Marx 1996)."""

import math
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Annotated, Self

import numpy as np
from scipy import sparse

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.geometry.stored import ByType, Stored, shaped
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Fitter, Offsets
from tilereg.models.corrections.lattice_solver import solve_on_lattice

_LEAST_POINTS = 8
_MARGIN_NODES = 2  # A cubic B-spline reaches this far.
# A thin plate alone would carry a slope on for ever. Tension levels it off within about this many nodes.
_LEVELLING_NODES = 4
_DECIMALS = 4  # Of a pixel. More would only enlarge the model file.
_SMALL_NODES = 2500  # Up to this many, the roughness matrix is cached.
_NODE_RATIOS = (16, 8, 5, 3, 2, 1.5, 1)  # Samples from one node to the next, the sparsest first.
_STIFFNESSES = (30, 3, 0.3, 0.03)  # From nearly affine to nearly interpolating.


@dataclass(frozen=True, eq=False)
class SmoothCorrection(Stored):
    """An affine trend, plus a thin-plate spline with tension, which is constant far outside its points."""

    name = "smooth"
    trend: ByType[AffineCorrection]
    origin: Annotated[Array, shaped(2)]
    """The position of the first node."""
    spacing_px: float = field(metadata={"alias": "spacing"})
    coefficients: Annotated[Array, shaped(2, None, None)]
    """(2, rows, columns): the x and y coefficient at each node."""

    @classmethod
    def fit(
        cls, offsets: Offsets, spacing_px: float, stiffness: float, trend: AffineCorrection | None = None
    ) -> Self:
        """Minimise Σ weight·misfit² + stiffness·(bending + tension); weights are scaled to a mean of 1.

        The trend is fitted too, unless it is given.
        """
        if len(offsets) < _LEAST_POINTS:
            raise CannotFit(f"a local model needs {_LEAST_POINTS} points")
        trend = trend or AffineCorrection.fit(offsets)
        origin = (np.floor(offsets.at.min(axis=0) / spacing_px) - _MARGIN_NODES) * spacing_px
        nodes = (offsets.at - origin) / spacing_px
        columns, rows = (nodes.max(axis=0).astype(int) + _MARGIN_NODES + 2).tolist()
        root_weight = np.sqrt(offsets.weight / offsets.weight.mean())
        design = _basis(nodes, root_weight, rows, columns)
        roughness = _small_roughness if rows * columns <= _SMALL_NODES else _roughness
        # Every term is kept by rows, since each conversion would copy the whole matrix.
        normal = design.T.tocsr() @ design + stiffness * roughness(rows, columns)
        right = design.T @ (offsets.misfit(trend) * root_weight[:, None])
        solved = solve_on_lattice(normal, right, rows, columns)
        return cls(trend, origin, spacing_px, solved.T.reshape(2, rows, columns).round(_DECIMALS))

    @classmethod
    def through(cls, shifts: Array, first: Array, step_px: float, tolerance_px: float) -> Self:
        """The sparsest spline that comes within the tolerance of (rows, columns, 2) shifts on a lattice.

        The lattice starts at the position `first`, and its points are `step_px` apart.
        """
        rows, columns, _ = shifts.shape
        at = np.indices((rows, columns))[::-1].reshape(2, -1).T * step_px + first
        samples = Offsets(at, shifts.reshape(-1, 2), np.ones(len(at)))
        trend = AffineCorrection.fit(samples)
        local = samples.misfit(trend).T.reshape(2, rows, columns)
        for ratio in _NODE_RATIOS:
            (down, fit_down), (across, fit_across) = _line_basis(rows, ratio), _line_basis(columns, ratio)
            coefficients = fit_down @ local @ fit_across.T
            if np.abs(down @ coefficients @ across.T - local).max() <= tolerance_px:
                break
        return cls(trend, first - ratio * step_px, ratio * step_px, coefficients.round(_DECIMALS))

    @classmethod
    def fitters(cls, spacing_px: float) -> list[Fitter]:
        return [partial(cls.fit, spacing_px=spacing_px, stiffness=stiffness) for stiffness in _STIFFNESSES]

    def shift_at(self, points: Points) -> Points:
        nodes = np.ascontiguousarray((points - self.origin) / self.spacing_px, float)
        return self.trend.shift_at(points) + _spline_at(np.ascontiguousarray(self.coefficients), nodes)


@kernel
def _spline_at(coefficients: Array, nodes: Points) -> Points:
    """The surface at (n, 2) positions that count nodes. The outermost coefficients repeat outwards."""
    _, rows, columns = coefficients.shape
    found = np.empty_like(nodes)
    for point in range(len(nodes)):
        left, across = _taps(nodes[point, 0], columns)
        top, down = _taps(nodes[point, 1], rows)
        x = y = 0.0
        for i in range(4):
            row = min(max(top + i, 0), rows - 1)
            for j in range(4):
                column, weight = min(max(left + j, 0), columns - 1), down[i] * across[j]
                x += weight * coefficients[0, row, column]
                y += weight * coefficients[1, row, column]
        found[point, 0], found[point, 1] = x, y
    return found


@kernel
def _taps(node: float, count: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four nodes that reach a position, and their weights. NaN counts as far outside."""
    node = min(node, count) if node > -1 else -1.0
    whole = math.floor(node)
    t = node - whole
    s = 1 - t
    return whole - 1, (s**3 / 6, ((3 * t - 6) * t**2 + 4) / 6, ((3 * s - 6) * s**2 + 4) / 6, t**3 / 6)


def _line_basis(size: int, ratio: float) -> tuple[Array, Array]:
    """Return (size, nodes) B-splines whose nodes lie `ratio` samples apart, and the matrix that fits them.

    The first node lies one spacing before the first sample.
    """
    apart = np.abs(np.arange(size)[:, None] / ratio + 1 - np.arange(math.ceil((size - 1) / ratio) + 3))
    basis = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
    # The outermost nodes are hardly determined by the samples.
    bending = _squared_differences(basis.shape[1])[2].toarray()
    return basis, np.linalg.solve(basis.T @ basis + 1e-5 * bending, basis.T)


def _basis(nodes: Points, row_scale: Array, rows: int, columns: int) -> sparse.csr_array:
    """(points, nodes): each point's 16 B-spline weights, times its `row_scale`."""
    whole = nodes.astype(np.int32)
    t = nodes - whole
    cubics = [(1 - t) ** 3, (3 * t - 6) * t**2 + 4, ((3 - 3 * t) * t + 3) * t + 1, t**3]
    weights = np.stack(cubics, axis=-1) / 6
    taps = whole[..., None] + np.arange(-1, 3, dtype=np.int32)
    values = (weights[:, 1] * row_scale[:, None])[:, :, None] * weights[:, 0, None, :]
    indices = taps[:, 1, :, None] * columns + taps[:, 0, None, :]
    starts = np.arange(len(nodes) + 1, dtype=np.int32) * 16
    return sparse.csr_array((values.ravel(), indices.ravel(), starts), shape=(len(nodes), rows * columns))


def _roughness(rows: int, columns: int) -> sparse.csr_array:
    """The quadratic form of f_xx² + 2·f_xy² + f_yy² + (f_x² + f_y²) / levelling², in differences."""
    (y0, y1, y2), (x0, x1, x2) = _squared_differences(rows), _squared_differences(columns)
    tension = 1 / _LEVELLING_NODES**2
    terms = (y0, x2 + tension * x1), (y1, 2 * x1), (y2 + tension * y1, x0)
    return sum(sparse.kron(down, across, format="csr") for down, across in terms)


# For a small lattice, building this takes longer than solving, and model selection asks for it again and again.
_small_roughness = lru_cache(32)(_roughness)


def _squared_differences(size: int) -> list[sparse.csr_array]:
    """DᵀD for the difference operators D of order 0, 1 and 2."""
    operators = [sparse.eye_array(size, format="csr")]
    for _ in range(2):
        operators.append(operators[-1][1:] - operators[-1][:-1])
    return [operator.T @ operator for operator in operators]
