"""One constraint of a DC step. Its structure is built once, and only its numbers change."""

import numpy as np

from dcopt.bmi.derivative import Derivative
from dcopt.bmi.maps import MatrixMap, combination
from dcopt.bmi.problem import MatrixInequality
from dcopt.decomposers.base import Split
from dcopt.support.arrays import Floats, Indices

Terms = tuple[Indices, Indices, Indices, Floats]

# A sum below this share of its terms is what rounding leaves of zero.
_CANCELLED = 1e-14


class Linearization:
    """F(z + Δ) ⪯ F(z) + DF(z)Δ + U(Δ)ᵀU(Δ), where U is the split's convex part."""

    def __init__(self, constraint: MatrixInequality, split: Split | None) -> None:
        self.constraint = constraint
        self.split = split
        self._derivative = Derivative(constraint)
        self.variable = self._derivative.variable
        if split is not None and split.paired:
            # U = (αX + Y/α) / 2 for every α, with X = U + V and Y = U − V.
            self._first = _merged(combination(split.convex, split.concave, (1.0, 1.0)))
            self._second = _merged(combination(split.convex, split.concave, (1.0, -1.0)))

    def derivative(self, z: Floats) -> Terms:
        """The upper triangle of DF(z)."""
        terms = self._derivative
        return terms.row, terms.column, terms.variable, terms(z)

    def border(self, balance: Floats) -> Terms:
        """The terms of U, with row k of a paired split balanced by `balance[k]`."""
        assert self.split is not None
        if not self.split.paired:
            convex = self.split.convex
            return convex.row, convex.column, convex.variable, convex.value
        first, second = self._first, self._second
        return (
            np.r_[first.row, second.row],
            np.r_[first.column, second.column],
            np.r_[first.variable, second.variable],
            np.r_[first.value * balance[first.row], second.value / balance[second.row]] / 2,
        )

    def best_balance(self, step: Floats, weight: Floats) -> Floats:
        """For each row, the α that would have made `step` cheapest; NaN where none is best.

        `weight` is the PSD matrix that prices the constraint: its dual, where that is known.
        """
        first, second = self._first(step), self._second(step)
        sizes = [np.einsum("ij,ij->i", side @ weight, side) for side in (first, second)]
        with np.errstate(all="ignore"):
            # This minimises α²·first + second/α².
            return (sizes[1] / sizes[0]) ** 0.25


def _merged(terms: MatrixMap) -> MatrixMap:
    """The same map with repeats added up and cancelled terms dropped."""
    span = terms.variable.max(initial=0) + 1
    shape = (*terms.shape, span)
    keys, position = np.unique(
        np.ravel_multi_index((terms.row, terms.column, terms.variable), shape), return_inverse=True
    )
    value = np.bincount(position, terms.value, keys.size)
    kept = np.abs(value) > _CANCELLED * np.bincount(position, np.abs(terms.value), keys.size)
    row, column, variable = np.unravel_index(keys[kept], shape)
    return MatrixMap(terms.shape, row, column, variable, value[kept])
