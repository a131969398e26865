"""Gathers a matrix inequality from the entries that a file lists."""

from collections import defaultdict

import numpy as np

from dcopt.bmi.factoring import from_monomials
from dcopt.bmi.maps import MatrixMap
from dcopt.bmi.problem import MatrixInequality
from dcopt.files.fields import check_orders
from dcopt.support.arrays import Floats


class Entries:
    """The entries of one constraint. Each stands for its mirror image too."""

    def __init__(self, order: int) -> None:
        self.order = order
        self._constant = np.zeros((order, order))
        self._linear: list[tuple[int, int, int, float]] = []
        self._quadratic: dict[tuple[int, int], Floats] = defaultdict(lambda: 0 * self._constant)

    def add(self, variables: tuple[int, ...], row: int, column: int, value: float) -> None:
        """Add `value` times the product of no, one or two variables."""
        row, column = min(row, column), max(row, column)
        if len(variables) == 1:
            self._linear.append((row, column, variables[0], value))
            return
        target = self._constant
        if variables:
            pair = min(variables), max(variables)
            if pair not in self._quadratic:
                check_orders([int(self.order * np.sqrt(len(self._quadratic) + 1))])
            target = self._quadratic[pair]
        target[row, column] += value
        target[column, row] = target[row, column]

    def inequality(self) -> MatrixInequality:
        """The sum of all entries ⪯ 0."""
        linear = MatrixMap(self._constant.shape, *zip(*self._linear, strict=True))
        return MatrixInequality(self._constant, linear, from_monomials(self._quadratic))
