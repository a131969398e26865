"""Sets of variables that make a BMI linear when they are held fixed, and their usual sizes."""

from collections.abc import Iterable

import numpy as np

from dcopt.bmi.maps import MatrixMap
from dcopt.bmi.matrix_variables import matrix_variables
from dcopt.bmi.problem import BMI
from dcopt.support.arrays import Floats, Indices, Mask

# A variable counts as at least this share of this quantile of its like, which outliers do not move.
_FLOOR_SHARE, _FLOOR_QUANTILE = 0.1, 0.8
# In PBK with a sparse B, a few rows of P can be as small as K. Fixing them holds all of P back.
_PART_OF_A_MATRIX = 10.0


def sides(bmi: BMI) -> tuple[Mask, Mask]:
    """Two such sets: a small one (gains, multipliers), and one that avoids it where it can."""
    rows = [
        pair
        for constraint in bmi.constraints
        if (part := constraint.quadratic) is not None
        for pair in zip(_variables_by_row(part.left), _variables_by_row(part.right), strict=True)
    ]
    # Fixing a variable that is in many products costs less for each of them.
    uses = np.bincount(
        np.concatenate([np.empty(0, np.intp), *(side for pair in rows for side in pair)]),
        minlength=bmi.size,
    )
    costs = np.ones(bmi.size)
    for matrix in matrix_variables(bmi, costs > 0, touching=uses > 0):
        costs[matrix.terms.variable] = _PART_OF_A_MATRIX
    first = _cover(rows, costs / np.maximum(uses, 1))
    second = _cover(rows, np.where(first, float(bmi.size), 1.0))
    return (first, second) if costs @ first <= costs @ second else (second, first)


def kinds(bmi: BMI, small: Mask) -> tuple[Mask, Mask, Mask]:
    """The small side, the other variables of products, and the rest."""
    in_product = np.zeros(bmi.size, dtype=bool)
    for constraint in bmi.constraints:
        if constraint.quadratic is not None:
            in_product[constraint.quadratic.variables] = True
    return small, in_product & ~small, ~in_product


def typical_sizes(z: Floats, groups: Iterable[Mask], free: Mask | bool = True) -> Floats:
    """How large each variable is. One that is nearly zero must still be able to join its like."""
    sizes = np.abs(z)
    for group in groups:
        nonzero = np.sort(sizes[group & (sizes > 0)])
        place = round(_FLOOR_QUANTILE * (nonzero.size - 1))
        floor = _FLOOR_SHARE * nonzero[place] if nonzero.size else 1.0
        np.maximum(sizes, floor, out=sizes, where=group & free)
    return sizes


def _cover(rows: list[tuple[Indices, Indices]], cost: Floats) -> Mask:
    fixed = np.zeros(cost.size, dtype=bool)
    for pair in rows:
        fixed[min(pair, key=lambda side: cost[side[~fixed[side]]].sum())] = True
    return fixed


def _variables_by_row(factor: MatrixMap) -> list[Indices]:
    return [np.unique(factor.variable[factor.row == row]) for row in range(factor.shape[0])]
