"""Decides whether a point is feasible, from the problem's own data."""

import numpy as np

from dcopt.bmi.maps import AffineVector
from dcopt.bmi.problem import BMI, MatrixInequality
from dcopt.support.arrays import Floats

# A residual may reach ABSOLUTE (less where all data are below 1), plus RELATIVE times its constant
# term. It may not grow with the point, or a search would gain by making the point huge.
ABSOLUTE = 1e-7
RELATIVE = 1e-9
_ROUNDING = 1e-15


def is_feasible(bmi: BMI, z: Floats) -> bool:
    """Whether z meets the bounds exactly and every other constraint within the tolerances."""
    if not (np.abs(z) < 1e100).all() or (z < bmi.lower).any() or (z > bmi.upper).any():
        return False
    if (
        len(bmi.equalities)
        and (np.abs(bmi.equalities(z)) > _vector_allowance(bmi.equalities, z)).any()
    ):
        return False
    for bound in bmi.norm_bounds:
        vector = bound(z)
        if np.linalg.norm(vector[1:]) - vector[0] > _vector_allowance(bound, z).max():
            return False
    is_large = bool(np.abs(z).max() > 1e3)
    return all(_holds(constraint, z, is_large) for constraint in bmi.constraints)


def data_size(constraint: MatrixInequality) -> float:
    """The largest coefficient of a constraint."""
    size = max(np.abs(constraint.constant).max(), np.abs(constraint.linear.value).max(initial=0.0))
    if constraint.quadratic is not None:
        left, right = constraint.quadratic.left, constraint.quadratic.right
        size = max(size, np.abs(left.value).max(initial=0) * np.abs(right.value).max(initial=0))
    return float(size) or 1.0


def allowance(constraint: MatrixInequality) -> Floats:
    """The diagonal matrix, as a vector, that the constraint's value may reach."""
    constants = np.abs(constraint.constant.diagonal())
    return ABSOLUTE * min(1.0, data_size(constraint)) + RELATIVE * constants


def _holds(constraint: MatrixInequality, z: Floats, is_large: bool) -> bool:
    matrix = constraint(z)
    if is_large:
        # Where huge terms cancel, the computed value must clear its own rounding error.
        matrix = matrix + np.diag(_ROUNDING * constraint.diagonal_magnitude(z))
    return _is_definite(-matrix) or _is_definite(np.diag(allowance(constraint)) - matrix)


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _vector_allowance(vector: AffineVector, z: Floats) -> Floats:
    sizes = np.abs(vector.constant)
    np.maximum.at(sizes, vector.linear.row, np.abs(vector.linear.value))
    rounding = 1e3 * _ROUNDING * vector.linear.magnitude(z)[:, 0]
    return ABSOLUTE * np.minimum(1.0, sizes) + RELATIVE * np.abs(vector.constant) + rounding
