"""Assembles a conic program from cones given in any order."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from dcopt.conic.cones import packed_index, row_weights, triangle, unpack
from dcopt.conic.program import Cones, ConicProgram
from dcopt.support.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a program. `order` is that of a matrix, and otherwise 0."""

    constant: Floats
    row: Indices
    variable: Indices
    value: Floats
    order: int = 0


class ConicBuilder:
    """Each method constrains `constant`, plus `value[k] * x[variable[k]]` in `row[k]`, to a cone."""

    def __init__(self) -> None:
        self._zero: list[Rows] = []
        self._nonnegative: list[Rows] = []
        self._second_order: list[Rows] = []
        self._psd: list[Rows] = []

    def zero(self, constant: Floats, row: Indices, variable: Indices, value: Floats) -> Rows:
        self._zero.append(Rows(constant, row, variable, value))
        return self._zero[-1]

    def nonnegative(self, constant: Floats, row: Indices, variable: Indices, value: Floats) -> Rows:
        self._nonnegative.append(Rows(constant, row, variable, value))
        return self._nonnegative[-1]

    def second_order(
        self, constant: Floats, row: Indices, variable: Indices, value: Floats
    ) -> Rows:
        self._second_order.append(Rows(constant, row, variable, value))
        return self._second_order[-1]

    def psd(
        self, constant: Floats, row: Indices, column: Indices, variable: Indices, value: Floats
    ) -> Rows:
        """Terms list the upper triangle."""
        order = len(constant)
        entries = constant[triangle(order)[:2]]
        return self.packed(order, entries, packed_index(row, column), variable, value)

    def packed(
        self, order: int, constant: Floats, row: Indices, variable: Indices, value: Floats
    ) -> Rows:
        """A semidefinite matrix, by the rows of its packed upper triangle."""
        rows = Rows(constant, row, variable, value, order)
        (self._psd if order > 1 else self._nonnegative).append(rows)
        return rows

    def prices(self, y: Floats) -> dict[Rows, Floats]:
        """The part of a dual point for each call's rows: a matrix for `psd`, and else a vector."""
        prices, start = {}, 0
        for rows in self._parts():
            own, start = y[start : start + rows.constant.size], start + rows.constant.size
            prices[rows] = unpack(own, rows.order) if rows.order else own
        return prices

    def box(self, lower: Floats, upper: Floats) -> None:
        """Bound the first variables. An infinite bound adds no row, and equal bounds add one."""
        pinned = lower == upper
        for limit, sign in ((lower, 1.0), (upper, -1.0)):
            index = np.flatnonzero(np.isfinite(limit) & ~pinned)
            signs = np.full(index.size, sign)
            self.nonnegative(-sign * limit[index], np.arange(index.size), index, signs)
        index = np.flatnonzero(pinned)
        self.zero(-lower[index], np.arange(index.size), index, np.ones(index.size))

    def build(self, objective: Floats) -> ConicProgram:
        return weighted(self.build_unweighted(objective))

    def build_unweighted(self, objective: Floats) -> ConicProgram:
        """The program without the √2 on off-diagonal entries, so with exactly the given numbers."""
        none = Rows(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        parts = [none, *self._parts()]
        starts = np.cumsum([0] + [part.constant.size for part in parts])
        row = np.concatenate([part.row for part in parts])
        row += np.repeat(starts[:-1], [part.row.size for part in parts])
        variable = np.concatenate([part.variable for part in parts])
        value = np.concatenate([part.value for part in parts])
        order = np.argsort(variable, kind="stable")
        ends = np.cumsum(np.bincount(variable + 1, minlength=objective.size + 1))
        matrix = csc_array((-value[order], row[order], ends), shape=(starts[-1], objective.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        cones = Cones(
            sum(part.constant.size for part in self._zero),
            sum(part.constant.size for part in self._nonnegative),
            tuple(part.constant.size for part in self._second_order),
            tuple(part.order for part in self._psd),
        )
        constant = np.concatenate([part.constant for part in parts])
        return ConicProgram(objective, matrix, constant, cones)

    def _parts(self) -> list[Rows]:
        return [*self._zero, *self._nonnegative, *self._second_order, *self._psd]


def weighted(program: ConicProgram) -> ConicProgram:
    """An unweighted program as a back end takes it."""
    if not program.cones.psd:
        return program
    weights, A = row_weights(program.cones), program.A
    matrix = csc_array((A.data * weights[A.indices], A.indices, A.indptr), shape=A.shape)
    return ConicProgram(program.c, matrix, program.b * weights, program.cones)
