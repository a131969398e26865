"""Finds a feasible start, by DC steps on the largest violation."""

from itertools import islice

import numpy as np

from dcopt.bmi.feasibility import data_size, is_feasible
from dcopt.bmi.maps import MatrixMap
from dcopt.bmi.problem import BMI, MatrixInequality
from dcopt.conic.program import ConicStatus
from dcopt.local.convex import convex_part
from dcopt.local.descent import Descent
from dcopt.local.run import Run
from dcopt.support.arrays import Floats

_STEPS = 60


class ConvexPartInfeasible(Exception):
    """The constraints without products have been shown to admit no point."""


def random_guess(bmi: BMI, run: Run, spread: float) -> Floats:
    """Uniform between two bounds, and otherwise normal about the point nearest to zero."""
    guess = np.clip(0.0, bmi.lower, bmi.upper) + spread * run.random.standard_normal(bmi.size)
    boxed = np.isfinite(bmi.lower) & np.isfinite(bmi.upper)
    guess[boxed] = run.random.uniform(bmi.lower[boxed], bmi.upper[boxed])
    return guess


def feasible_start(bmi: BMI, run: Run, descent: Descent, guess: Floats) -> Floats | None:
    """A feasible point near `guess`, in which NaN marks the entries that do not matter.

    It is strictly feasible in the bilinear constraints wherever such a point is found.
    """
    given = ~np.isnan(guess)
    z = np.clip(np.where(given, guess, 0.0), bmi.lower, bmi.upper)
    if given.all() and is_feasible(bmi, z):
        return z
    for side in descent.sides:
        if given[side].all() and (point := descent.completed(z, side)) is not None:
            return point
    nearest = _nearest_convex_point(bmi, run, z, np.where(given, 1.0, 1e-3))
    return None if nearest is None else _reduce_violation(bmi, run, nearest)


def _nearest_convex_point(bmi: BMI, run: Run, z: Floats, weights: Floats) -> Floats | None:
    convex = bmi.replace(constraints=[c for c in bmi.constraints if c.quadratic is None])
    if is_feasible(convex, z):
        return z
    builder, index = convex_part(bmi), np.arange(bmi.size)
    builder.second_order(
        np.r_[0.0, -weights * z], np.r_[0, index + 1], np.r_[bmi.size, index], np.r_[1.0, weights]
    )
    # The nearest point is on the boundary; a point of the interior pulls it inside.
    interior = run.solve(convex_part(bmi).build(np.zeros(bmi.size)))
    if interior.status is ConicStatus.INFEASIBLE:
        raise ConvexPartInfeasible
    nearest = run.solve(builder.build(np.r_[np.zeros(bmi.size), 1.0]))
    ends = [answer.x[: bmi.size] for answer in (nearest, interior) if answer.x is not None]
    for share in (1e-2, 1.0) if ends else ():
        point = np.clip(ends[0] + share * (ends[-1] - ends[0]), bmi.lower, bmi.upper)
        if is_feasible(convex, point):
            return point
    return None


def _reduce_violation(bmi: BMI, run: Run, z: Floats) -> Floats | None:
    """Minimise s, where each bilinear constraint may exceed zero by s times its own scale."""
    constraints, excess = [], -np.inf
    for constraint in bmi.constraints:
        if constraint.quadratic is not None:
            sizes = constraint.diagonal_magnitude(z)
            sizes = np.maximum(sizes, 1e-3 * sizes.max() or data_size(constraint))
            scaled = constraint(z) / np.sqrt(np.outer(sizes, sizes))
            excess = max(excess, np.linalg.eigvalsh(scaled)[-1])
            constraint = _loosened(constraint, bmi.size, sizes)
        constraints.append(constraint)
    if excess < 0:
        return z
    loosened = bmi.replace(
        objective=np.r_[np.zeros(bmi.size), 1.0],
        constraints=constraints,
        lower=np.r_[bmi.lower, -1.0],
        upper=np.r_[bmi.upper, np.inf],
        offset=0.0,
        names=None,
    )
    point = np.r_[z, 1.1 * excess + 0.1]
    for point in islice(Descent(loosened, run).iterates(point), _STEPS):  # noqa: B020
        if point[-1] < -1e-6:
            break
    return point[:-1] if is_feasible(bmi, point[:-1]) else None


def _loosened(constraint: MatrixInequality, slack: int, sizes: Floats) -> MatrixInequality:
    terms, diagonal = constraint.linear, np.arange(constraint.order)
    linear = MatrixMap(
        terms.shape,
        np.r_[terms.row, diagonal],
        np.r_[terms.column, diagonal],
        np.r_[terms.variable, np.full(diagonal.size, slack)],
        np.r_[terms.value, -sizes],
    )
    return MatrixInequality(constraint.constant, linear, constraint.quadratic)
