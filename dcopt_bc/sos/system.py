"""The equations that match the coefficients of some conditions with their sums of squares.

The variables are the caller's unknowns, and then the Gram entries and equality multipliers. Every
equation is linear and homogeneous in them: a product is accounted for in its Gram matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from flint import fmpq

from dcopt import QuadraticPart
from dcopt.support.arrays import Indices
from dcopt_bc.algebra.monomials import ONE, Monomial, Terms
from dcopt_bc.problem.limits import LARGEST_BASIS
from dcopt_bc.sos.bases import Bases, Block, TooLarge, choose_bases
from dcopt_bc.sos.condition import Condition
from dcopt_bc.sos.generators import Generator
from dcopt_bc.sos.products import GramProducts

_UNIT: Terms = {ONE: fmpq(1)}


@dataclass(frozen=True)
class SizeLimit:
    """The most that a program may take: in bytes, and roughly in seconds for one solve."""

    memory: float
    seconds: float


@dataclass(frozen=True)
class Gram:
    """A block, and the variable of each entry of its symmetric matrix."""

    block: Block
    variables: Indices
    quadratic: QuadraticPart | None = None


@dataclass
class Part:
    """The variables that belong to one condition."""

    condition: Condition
    grams: list[Gram] = field(default_factory=list)
    multipliers: list[tuple[Generator, dict[Monomial, int]]] = field(default_factory=list)


@cache
def upper_triangle(order: int) -> tuple[Indices, Indices]:
    row, column = np.triu_indices(order)
    return row, column


class CoefficientSystem:
    """Term k adds `exact[k]` times variable `variable[k]` to equation `row[k]`."""

    def __init__(
        self, conditions: Sequence[Condition], unknowns: int, level: int, limit: SizeLimit
    ) -> None:
        self.unknowns = self.size = unknowns
        self.rows = 0
        self.parts: list[Part] = []
        self.exact: list[fmpq] = []
        self._row: list[int] = []
        self._variable: list[int] = []
        plans = [_plan(condition, level) for condition in conditions]
        _require_affordable([bases for _, _, bases in plans], limit)
        for condition, plan in zip(conditions, plans, strict=True):
            self._add(condition, *plan)
        self.row, self.variable = (
            np.array(self._row, dtype=np.intp),
            np.array(self._variable, dtype=np.intp),
        )
        self.value = np.array(list(map(float, self.exact)))
        self.grams = [gram for part in self.parts for gram in part.grams]

    def _add(
        self, condition: Condition, target: dict[int, Terms], products: GramProducts, bases: Bases
    ) -> None:
        part, rows = Part(condition), dict[Monomial, int]()

        def add(variable: int, shift: Monomial, terms: Terms) -> None:
            self._row += [rows.setdefault(shift + m, self.rows + len(rows)) for m in terms]
            self._variable += [variable] * len(terms)
            self.exact += terms.values()

        for unknown, terms in target.items():
            add(unknown, ONE, {monomial: -value for monomial, value in terms.items()})
        for block in bases.blocks:
            single = _UNIT if block.generator is None else block.generator.terms
            double = {monomial: 2 * value for monomial, value in single.items()}
            row, column = upper_triangle(len(block.basis))
            variables = np.empty((len(block.basis),) * 2, dtype=np.intp)
            variables[row, column] = variables[column, row] = self.size + np.arange(row.size)
            for i, j in zip(row.tolist(), column.tolist(), strict=True):
                add(self.size, block.basis[i] + block.basis[j], single if i == j else double)
                self.size += 1
            quadratic = products.quadratic(block.basis) if block.generator is None else None
            part.grams.append(Gram(block, variables, quadratic))
        for equality, basis in bases.multipliers:
            part.multipliers.append((equality, {m: self.size + k for k, m in enumerate(basis)}))
            for monomial in basis:
                add(self.size, monomial, equality.terms)
                self.size += 1
        self.rows += len(rows)
        self.parts.append(part)


def _plan(condition: Condition, level: int) -> tuple[dict[int, Terms], GramProducts, Bases]:
    cell = condition.cell
    target = {unknown: cell.terms(value) for unknown, value in condition.linear.items()}
    products = GramProducts(
        [
            (
                {z: cell.terms(p) for z, p in first.items()},
                {z: cell.terms(p) for z, p in second.items()},
            )
            for first, second in condition.products
        ]
    )
    support = products.support.union(*target.values(), *map(cell.terms, condition.also_cover))
    generators = cell.generators + (cell.products() if level else [])
    return (
        target,
        products,
        choose_bases(
            support, generators, cell.equalities, level, LARGEST_BASIS, products.monomials
        ),
    )


def _require_affordable(plans: Sequence[Bases], limit: SizeLimit) -> None:
    """Estimate the solver's needs from the bases alone, for its sparse and its dense method."""
    orders = np.array([len(block.basis) for bases in plans for block in bases.blocks], dtype=float)
    packed = orders * (orders + 1) / 2
    equations = sum(
        len(
            {
                a + b
                for block in bases.blocks
                if block.generator is None
                for a in block.basis
                for b in block.basis
            }
        )
        for bases in plans
    )
    by_blocks = 100 * np.sum(packed**2), np.sum(1e-6 * packed**2 + 1e-9 * packed**3)
    by_equations = (
        60.0 * equations**2,
        4e-10 * equations**3
        + np.sum(2e-9 * np.minimum(equations, 3 * packed) * orders**3)
        + 3e-3 * orders.size,
    )
    memory, seconds = min(by_blocks, by_equations, key=lambda cost: cost[1])
    if memory + 2000 * packed.sum() > limit.memory:
        raise TooLarge(f"about {memory / 1e6 + packed.sum() / 500:,.0f} MB, above the memory limit")
    if seconds > limit.seconds:
        raise TooLarge(f"about {seconds:.2g} s for one solve")
