"""Decides whether a point is feasible, from the problem's own data."""

import numpy as np

from dcopt.bmi.maps import AffineVector
from dcopt.bmi.problem import BMI, MatrixInequality
from dcopt.support.arrays import Floats

# A residual may reach ABSOLUTE (less where all data are below 1), plus RELATIVE times the terms
# that were summed to get it.
ABSOLUTE = 1e-7
RELATIVE = 1e-9


def is_feasible(bmi: BMI, z: Floats) -> bool:
    """Whether z meets the bounds exactly and every other constraint within the tolerances."""
    if not (np.abs(z) < 1e100).all() or (z < bmi.lower).any() or (z > bmi.upper).any():
        return False
    if len(bmi.equalities) and (np.abs(bmi.equalities(z)) > _allowance(bmi.equalities, z)).any():
        return False
    for bound in bmi.norm_bounds:
        vector = bound(z)
        if np.linalg.norm(vector[1:]) - vector[0] > _allowance(bound, z).max():
            return False
    return all(_holds(constraint, z) for constraint in bmi.constraints)


def data_size(constraint: MatrixInequality) -> float:
    """The largest coefficient of a constraint."""
    size = max(np.abs(constraint.constant).max(), np.abs(constraint.linear.value).max(initial=0.0))
    if constraint.quadratic is not None:
        left, right = constraint.quadratic.left, constraint.quadratic.right
        size = max(size, np.abs(left.value).max(initial=0) * np.abs(right.value).max(initial=0))
    return float(size) or 1.0


def _holds(constraint: MatrixInequality, z: Floats) -> bool:
    matrix = constraint(z)
    if _is_definite(-matrix):
        return True
    allowance = ABSOLUTE * min(1.0, data_size(constraint))
    return _is_definite(np.diag(allowance + RELATIVE * constraint.diagonal_magnitude(z)) - matrix)


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _allowance(vector: AffineVector, z: Floats) -> Floats:
    sizes = np.abs(vector.constant)
    np.maximum.at(sizes, vector.linear.row, np.abs(vector.linear.value))
    terms = np.abs(vector.constant) + vector.linear.magnitude(z)[:, 0]
    return ABSOLUTE * np.minimum(1.0, sizes) + RELATIVE * terms
