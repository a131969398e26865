"""All constraints of a BMI as one table of terms, so that the work on a box has no loop over them."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcopt.bmi.factoring import as_given
from dcopt.bmi.maps import AffineVector
from dcopt.bmi.pairs import opposite_pairs
from dcopt.bmi.problem import BMI, MatrixInequality
from dcopt.bmi.quadratic import QuadraticPart
from dcopt.conic.cones import packed_index, triangle
from dcopt.conic.program import Cones
from dcopt.support.arrays import Floats, Indices, Mask

# Above this many entries, the factors of a scalar product are not made dense.
_MOST_DENSE = 1e6


class Slack(NamedTuple):
    """Rows that must lie in a cone: `constant`, plus `value · z[first] · z[second]` in `row`.

    `second` is −1 in a linear term. `bulk` is the magnitude that a value's rounding is relative to.
    """

    constant: Floats
    row: Indices
    first: Indices
    second: Indices
    value: Floats
    bulk: Floats

    def terms(self, kept: Mask) -> "Slack":
        """With these terms alone."""
        return Slack._make([self.constant, *(column[kept] for column in self[1:])])


class Table:
    """The slacks in the order of `cones`. Opposite inequalities are one equality.

    Attributes:
        owner: For each row, the first of those that must be scaled with it.
        matrices: The inequalities of order 2 or more.
    """

    def __init__(self, bmi: BMI) -> None:
        self.size = bmi.size
        scalars = {k: slack_of(c) for k, c in enumerate(bmi.constraints) if c.order == 1}
        zero = [_of_vector(bmi.equalities)]
        for pair in opposite_pairs(bmi):
            if _are_opposite(scalars[pair.first], scalars[pair.second]):
                zero.append(scalars.pop(pair.first))
                del scalars[pair.second]
        self.matrices = [each for each in bmi.constraints if each.order > 1]
        cones = [*map(_of_vector, bmi.norm_bounds), *map(slack_of, self.matrices)]
        self.slack = joined([*zero, *scalars.values(), *cones])
        self.cones = Cones(
            sum(each.constant.size for each in zero),
            len(scalars),
            tuple(map(len, bmi.norm_bounds)),
            tuple(each.order for each in self.matrices),
        )
        heights = [1] * (self.cones.zero + len(scalars)) + [each.constant.size for each in cones]
        self.owner = np.repeat(np.cumsum([0, *heights])[:-1], heights).astype(np.intp)
        self.is_product = self.slack.second >= 0

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The two variables of each product that occurs, in order."""
        first, second = self.slack.first[self.is_product], self.slack.second[self.is_product]
        return np.divmod(np.unique(first * self.size + second), self.size)

    @property
    def is_polyhedral(self) -> bool:
        """Whether it has no cone but those of signs."""
        return not (self.cones.second_order or self.cones.psd)

    def part(self, rows: slice) -> Slack:
        """These rows, numbered from 0."""
        slack = self.slack
        own = slack.terms((slack.row >= rows.start) & (slack.row < rows.stop))
        return own._replace(constant=slack.constant[rows], row=own.row - rows.start)


def slack_of(constraint: MatrixInequality) -> Slack:
    """−F, by its packed upper triangle."""
    terms, part = constraint.linear, constraint.quadratic
    constant = -constraint.constant[triangle(constraint.order)[:2]]
    row = packed_index(terms.row, terms.column)
    linear = Slack(constant, row, terms.variable, 0 * row - 1, -terms.value, np.abs(terms.value))
    if part is None:
        return linear
    return Slack._make(
        [constant, *map(np.concatenate, zip(linear[1:], _products(part), strict=True))]
    )


def joined(slacks: Iterable[Slack]) -> Slack:
    """One below the other."""
    listed = list(slacks)
    starts = np.cumsum([0] + [each.constant.size for each in listed])
    moved = (
        each._replace(row=each.row + start) for each, start in zip(listed, starts, strict=False)
    )
    return Slack(*map(np.concatenate, zip(*moved, strict=True)))


def _of_vector(vector: AffineVector) -> Slack:
    terms = vector.linear
    return Slack(
        vector.constant,
        terms.row,
        terms.variable,
        0 * terms.row - 1,
        terms.value,
        np.abs(terms.value),
    )


def _products(part: QuadraticPart) -> tuple[Indices, Indices, Indices, Floats, Floats]:
    given, variables = as_given(part), part.variables
    rank = given.left.shape[0]
    if part.order > 1 or max(rank, variables.size) * variables.size > _MOST_DENSE:
        first, second, row, column, value = part.monomial_terms()
        return packed_index(row, column), first, second, -value, np.abs(value)
    variables = given.variables
    left, right = np.zeros((2, rank, variables.size))
    for dense, terms in ((left, given.left), (right, given.right)):
        np.add.at(dense, (terms.row, variables.searchsorted(terms.variable)), terms.value)
    values, bulk = (2 * a.T @ b for a, b in ((left, right), (np.abs(left), np.abs(right))))
    values, bulk = (np.triu(each) + np.tril(each, -1).T for each in (values, bulk))
    first, second = np.nonzero(values)
    return (
        0 * first,
        variables[first],
        variables[second],
        -values[first, second],
        bulk[first, second],
    )


def _are_opposite(one: Slack, other: Slack) -> bool:
    def terms(slack: Slack, sign: float) -> list[tuple[int, int, float]]:
        columns = slack.first.tolist(), slack.second.tolist(), (sign * slack.value).tolist()
        return sorted([(-1, -1, sign * slack.constant.item()), *zip(*columns, strict=True)])

    return terms(one, 1.0) == terms(other, -1.0)
