"""Lower bounds from dual points, valid however inexact the solver was."""

import numpy as np
from scipy.linalg import lstsq

from dcopt.conic.cones import pack, project, psd_rows, second_order_rows, unpack
from dcopt.conic.program import ConicProgram
from dcopt.support.arrays import Floats, Indices

_ROUNDING = 1e-14
_LARGEST_POLISH = 4_000_000


def dual_bound(
    program: ConicProgram, y: Floats, lower: Floats, upper: Floats, reach: Floats
) -> float:
    """A lower bound on `c @ x` over the feasible x between `lower` and `upper`.

    For y in the dual cones, c·x ≥ −b·y + r·x with r = Aᵀy + c. The box pays for r. Where a
    variable has no bound on the side that matters, y is corrected until its r is at rounding
    level, and what remains is charged for `|x| <= reach`.
    """
    low, high = np.where(lower > -np.inf, lower, -reach), np.where(upper < np.inf, upper, reach)
    free = np.flatnonzero(np.isinf(lower) | np.isinf(upper))
    y = project(y, program.cones, dual=True)
    best = -np.inf
    for remaining in range(3, -1, -1):
        residual = program.A.T @ y + program.c
        charges = np.minimum(residual * low, residual * high)
        size = np.abs(program.b) @ np.abs(y) + np.abs(charges).sum()
        best = max(best, float(charges.sum() - program.b @ y - _ROUNDING * size))
        settled = np.abs(residual[free]) @ reach[free] <= 1e-9 * size
        if settled or not remaining or free.size * y.size > _LARGEST_POLISH:
            break
        y = project(_corrected(program, y, free, residual[free]), program.cones, dual=True)
    return best


def _corrected(program: ConicProgram, y: Floats, free: Indices, residual: Floats) -> Floats:
    """Cancel the residual by the least change relative to y itself, which keeps y in the cones."""
    columns = _weighted(program, y, program.A[:, free].toarray().T)
    norms = np.linalg.norm(columns, axis=1)
    norms[norms == 0] = 1.0
    change = lstsq(columns / norms[:, None], -residual / norms, lapack_driver="gelsy")[0]
    return y + _weighted(program, y, change[None])[0]


def _weighted(program: ConicProgram, y: Floats, vectors: Floats) -> Floats:
    """Apply to each vector the symmetric map that sends the cones' centre to y."""
    cones = program.cones
    result = vectors * y
    result[:, : cones.zero] = vectors[:, : cones.zero] * np.abs(y).max()
    for rows in second_order_rows(cones):
        head, tail = y[rows.start], y[rows][1:]
        root = np.sqrt(max(head**2 - tail @ tail, 0.0))
        block = root * np.eye(tail.size + 1)
        block[0], block[:, 0] = y[rows], y[rows]
        block[1:, 1:] += np.outer(tail, tail) / (head + root or 1.0)
        result[:, rows] = vectors[:, rows] @ block
    for order, rows in psd_rows(cones):
        values, basis = np.linalg.eigh(unpack(y[rows], order))
        half = (basis * np.sqrt(np.maximum(values, 0.0))) @ basis.T
        result[:, rows] = pack(half @ unpack(vectors[:, rows], order) @ half)
    return result
