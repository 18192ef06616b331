"""Solves a spline's normal equations in time and memory that grow linearly with its nodes."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from tilereg.arrays import Array
from tilereg.models.corrections.base import CannotFit

_DIRECT_NODES = 6000  # Up to this many, factorising is cheaper than iterating.
_MOST_STEPS = 500
_SMOOTHING_STEPS = 2  # Before and after each coarse solve alike, as conjugate gradients need symmetry.


def solve_on_lattice(matrix: sparse.sparray, right: Array, rows: int, columns: int) -> Array:
    """Solve a positive definite system whose unknowns, row after row, couple only to their neighbours.

    A small one is factorised. A large one uses conjugate gradients, preconditioned by a multigrid cycle.
    Raises CannotFit if those do not converge.
    """
    matrix = sparse.csr_array(matrix)
    approximate = _multigrid_cycle(matrix, rows, columns)
    if rows * columns <= _DIRECT_NODES:
        return approximate(right)
    preconditioner = LinearOperator(matrix.shape, approximate, dtype=float)
    solutions, failures = zip(
        *(cg(matrix, axis, rtol=1e-6, maxiter=_MOST_STEPS, M=preconditioner) for axis in right.T), strict=True
    )
    if any(failures):
        raise CannotFit(f"the smooth model's equations were not solved in {_MOST_STEPS} steps")
    return np.column_stack(solutions)


def _multigrid_cycle(matrix: sparse.csr_array, rows: int, columns: int) -> Callable[[Array], Array]:
    if rows * columns <= _DIRECT_NODES:
        return _factorised(matrix, rows, columns)
    down, across = _refinement(rows), _refinement(columns)
    refine = sparse.csr_array(sparse.kron(down, across))
    coarse = _multigrid_cycle(refine.T.tocsr() @ (matrix @ refine), down.shape[1], across.shape[1])
    # Jacobi steps scaled by the rows' absolute sums cannot diverge.
    damping = 1.5 / abs(matrix).sum(axis=1)

    def approximate(right: Array) -> Array:
        found = damping * right
        for _ in range(_SMOOTHING_STEPS - 1):
            found += damping * (right - matrix @ found)
        found += refine @ coarse(refine.T @ (right - matrix @ found))
        for _ in range(_SMOOTHING_STEPS):
            found += damping * (right - matrix @ found)
        return found

    return approximate


def _refinement(size: int) -> sparse.csr_array:
    """Linear interpolation from every other node."""
    fine = np.arange(size, dtype=np.int32)  # A product takes the wider of its factors' indices.
    indices = np.tile(fine, 2), np.r_[fine // 2, (fine + 1) // 2]
    return sparse.csr_array((np.full(2 * size, 0.5), indices))


def _factorised(matrix: sparse.csr_array, rows: int, columns: int) -> Callable[[Array], Array]:
    """Banded Cholesky, with the nodes ordered along the lattice's shorter side."""
    order = np.arange(rows * columns).reshape(rows, columns).ravel("F" if rows < columns else "C")
    place, entries = np.argsort(order), matrix.tocoo()
    row, column = place[entries.row], place[entries.col]
    lower = row >= column
    bands = np.zeros(((row - column).max() + 1, rows * columns), order="F")
    bands[(row - column)[lower], column[lower]] = entries.data[lower]
    factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)
    return lambda right: linalg.cho_solve_banded((factor, True), right[order], check_finite=False)[place]
