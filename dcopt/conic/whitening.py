"""Rescales a step's program by a full congruence and a full change of variables, at its own point."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from dcopt.conic.cones import pack, psd_rows, unpack
from dcopt.conic.program import ConicProgram, ConicSolution
from dcopt.conic.reformulate import Reformulation

# A slack counts as at least this large, or the boundary would be sent to infinity.
_LEAST_SLACK = 1e-5
# Ties a direction that no row sees to its old scale.
_RIDGE = 1e-9
# The program becomes dense, so its factorisation may have at most this many multiplications.
_MOST_WORK = 1e8


def can_whiten(program: ConicProgram) -> bool:
    """Whether it has a matrix, and is small enough."""
    height, width = program.A.shape
    return bool(program.cones.psd) and height * width**2 <= _MOST_WORK


def whitened(program: ConicProgram) -> Reformulation:
    """The program in which each matrix of b is near I, and the columns of A are orthonormal."""
    data, width, roots = np.c_[program.A.toarray(), program.b].T, program.c.size, []
    for order, rows in psd_rows(program.cones):
        values, vectors = np.linalg.eigh(unpack(program.b[rows], order))
        root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_SLACK))
        data[:, rows] = pack(root.T @ unpack(data[:, rows], order) @ root)
        roots.append(root)
    upper = qr(np.vstack([data[:-1].T, _RIDGE * np.eye(width)]), mode="r")[0][:width]
    columns, costs = (solve_triangular(upper, each, trans="T") for each in (data[:-1], program.c))
    size = np.abs(costs).max() or 1.0

    def restore(answer: ConicSolution) -> ConicSolution:
        x, y = answer.x, None if answer.y is None else size * answer.y
        for (order, rows), root in zip(psd_rows(program.cones), roots, strict=True):
            if y is not None:
                y[rows] = pack(root @ unpack(y[rows], order) @ root.T)
        return replace(answer, x=None if x is None else solve_triangular(upper, x), y=y)

    return ConicProgram(costs / size, sparse.csc_array(columns.T), data[-1], program.cones), restore
