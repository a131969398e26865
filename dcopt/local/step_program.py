"""The constraints of one convex step, posed in the move Δ from the current point and scaled there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dcopt.bmi.maps import AffineVector
from dcopt.bmi.multipliers import Multipliers, zero_multipliers
from dcopt.bmi.sides import typical_sizes
from dcopt.conic.builder import ConicBuilder, Rows
from dcopt.conic.interior import onto_equalities
from dcopt.conic.program import ConicProgram, ConicSolution, ConicStatus
from dcopt.conic.reformulate import entry_columns, rescaled
from dcopt.conic.whitening import can_whiten, whitened
from dcopt.support.arrays import Floats, Indices, Mask, largest_by

if TYPE_CHECKING:
    from dcopt.local.subproblem import Subproblems

# What an interior-point solver may miss a constraint by, relative to its terms.
_SOLVER_ERROR = 1e-8
# An unbounded step is followed for this many times the size of the point.
_RAY_LENGTH = 10


@dataclass(frozen=True)
class Step:
    """A subproblem's answer: an unchecked point, and the dual matrix of each bilinear constraint."""

    point: Floats
    prices: dict[int, Floats]
    accurate: bool
    multipliers: Multipliers | None = None


class StepProgram:
    """Each constraint is linearised in the `free` variables. With a caution, it keeps its convex part.

    An equality with products is only linearised. `room` limits the move of each variable.
    """

    def __init__(
        self,
        steps: "Subproblems",
        z: Floats,
        free: Mask,
        balances: Mapping[int, Floats],
        cautions: Mapping[int, float],
        room: Floats | float = np.inf,
    ) -> None:
        bmi, self._steps, self._z, self._free = steps.bmi, steps, z, free
        self._builder, self._place = ConicBuilder(), np.cumsum(free) - 1
        self.sizes, self.costs = typical_sizes(z, steps.kinds, free), bmi.objective[free]
        self._builder.box(
            np.maximum(bmi.lower - z, -room)[free], np.minimum(bmi.upper - z, room)[free]
        )
        terms = bmi.equalities.linear
        self._equalities = self._add_zero(bmi.equalities(z), terms.row, terms.variable, terms.value)
        self._norm_bounds = [self._add_norm_bound(bound) for bound in bmi.norm_bounds]
        self._pairs = []
        for pair in steps.pairs:
            part = steps.constraints[pair.first]
            row, _, variable, value = part.derivative(z)
            self._pairs.append(self._add_zero(part.constraint(z)[0], row, variable, value))
        self._inequalities = {
            number: self._add_inequality(number, balances.get(number), cautions.get(number))
            for number, part in enumerate(steps.constraints)
            if number not in steps.paired and free[part.variable].any()
        }

    def limit_norm(self, row: Indices, variable: Indices, value: Floats) -> None:
        """Keep the vector with these terms within the unit ball."""
        self._add_cone([1.0], [], row, variable, value)

    def charge_norm(self, row: Indices, variable: Indices, value: Floats) -> None:
        """Add the norm of the vector with these terms to the cost."""
        self._add_cone([0.0], [0], row, variable, value)
        self.costs = np.append(self.costs, 1.0)

    def charge_square(self, price: float, row: Indices, variable: Indices, value: Floats) -> None:
        """Add the square of that norm, at a price."""
        self._add_cone([1.0, -1.0], [0, 1], row, variable, 2 * value)
        self.costs = np.append(self.costs, price)

    def solved(self) -> Step | None:
        """The answer, or None if the back end has none."""
        program, bmi, z = self._builder.build(self.costs), self._steps.bmi, self._z
        if not program.b.size:
            return None
        answer, moving = self._answer(program), np.flatnonzero(self._free)
        if answer.x is None or answer.status is ConicStatus.INFEASIBLE:
            return None
        step, point = answer.x[: moving.size], z.copy()
        if answer.status is ConicStatus.UNBOUNDED:
            step = step * _RAY_LENGTH * (1 + np.abs(z).max()) / np.abs(step).max()
        point[moving] += step
        multipliers = None if answer.y is None else self._multipliers(answer.y)
        prices = {
            number: multipliers.constraints[number]
            if multipliers and rows.order > 1
            else np.outer(scale, scale)
            for number, (rows, scale) in self._inequalities.items()
            if self._steps.constraints[number].split is not None
        }
        accurate = answer.status is ConicStatus.OPTIMAL
        return Step(np.clip(point, bmi.lower, bmi.upper), prices, accurate, multipliers)

    def _answer(self, program: ConicProgram) -> ConicSolution:
        run, matrix, row_scale = self._steps.run, program.A, np.ones(program.b.size)
        # A bound that is far away would otherwise dominate the solver's tolerances.
        signs = slice(program.cones.zero, program.cones.zero + program.cones.nonnegative)
        row_scale[signs] = 1 / np.maximum(np.abs(program.b[signs]), 1.0)
        values = matrix.data * row_scale[matrix.indices]
        column_scale = 1 / largest_by(entry_columns(matrix), values, program.c.size)
        scaled, restore = rescaled(program, row_scale, column_scale)
        answer = run.solve(scaled)
        has_failed = answer.status in (ConicStatus.INACCURATE, ConicStatus.FAILED)
        if has_failed and run.settings.accelerate and can_whiten(scaled):
            even, undo = whitened(scaled)
            if (second := run.solve(even)).status is ConicStatus.OPTIMAL:
                answer = undo(second)
        is_point = answer.status is not ConicStatus.UNBOUNDED
        if answer.x is not None and is_point and self._steps.is_feasible.tolerance is None:
            answer = replace(answer, x=onto_equalities(scaled, answer.x))
        return restore(answer)

    def _multipliers(self, y: Floats) -> Multipliers:
        prices, none = self._builder.prices(y), zero_multipliers(self._steps.bmi)

        def of_zero(rows: Rows, scale: Floats) -> Floats:
            full = np.zeros(scale.size)
            full[scale > 0] = -prices[rows]
            return full * scale

        matrices = list(none.constraints)
        for number, (rows, scale) in self._inequalities.items():
            matrices[number] = prices[rows][: scale.size, : scale.size] * np.outer(scale, scale)
        for pair, placed in zip(self._steps.pairs, self._pairs, strict=True):
            matrices[pair.first], matrices[pair.second] = pair.prices(of_zero(*placed).item())
        cones = (
            zero if placed is None else prices[placed[0]] * placed[1]
            for placed, zero in zip(self._norm_bounds, none.norm_bounds, strict=True)
        )
        return Multipliers(tuple(matrices), of_zero(*self._equalities), tuple(cones))

    def _add_zero(
        self, constant: Floats, row: Indices, variable: Indices, value: Floats
    ) -> tuple[Rows, Floats]:
        """The rows, and each one's factor, which is 0 if it has no free variable and is left out."""
        kept = self._free[variable] & (value != 0)
        used, row = np.unique(row[kept], return_inverse=True)
        scale = np.zeros(constant.size)
        scale[used] = factors = 1 / largest_by(row, value[kept], used.size)
        places = self._place[variable[kept]]
        return self._builder.zero(
            constant[used] * factors, row, places, value[kept] * factors[row]
        ), scale

    def _add_norm_bound(self, bound: AffineVector) -> tuple[Rows, float] | None:
        terms, vector = bound.linear, bound(self._z)
        if not (kept := self._free[terms.variable]).any():
            return None
        scale = 1 / (abs(vector[0]) or 1.0)
        places, value = self._place[terms.variable[kept]], terms.value[kept] * scale
        return self._builder.second_order(vector * scale, terms.row[kept], places, value), scale

    def _add_inequality(
        self, number: int, balance: Floats | None, caution: float | None
    ) -> tuple[Rows, Floats]:
        steps, z = self._steps, self._z
        part, scale = steps.constraints[number], steps.scale(number, self.sizes)
        kept = self._free[part.variable]
        row, column, variable, value = (terms[kept] for terms in part.derivative(z))
        # The solver's error is relative to the terms. Where that exceeds the allowance, the step
        # keeps its distance from the boundary.
        margin = np.maximum(_SOLVER_ERROR - steps.allowance(number, z) * scale**2, 0.0)
        slack = -part.constraint(z) * np.outer(scale, scale) - np.diag(margin)
        value = -value * scale[row] * scale[column]
        if balance is not None and caution is not None:
            # Schur complement: [[slack, Uᵀ], [U, I]] ⪰ 0.
            lower, side, moved, entry = part.border(balance)
            order, rank = len(slack), len(balance)
            slack = np.pad(slack, (0, rank)) + np.diag(np.arange(order + rank) >= order)
            row, column = np.r_[row, side], np.r_[column, order + lower]
            variable = np.r_[variable, moved]
            value = np.r_[value, np.sqrt(caution) * entry * scale[side]]
        return self._builder.psd(slack, row, column, self._place[variable], value), scale

    def _add_cone(
        self, head: list[float], charged: list[int], row: Indices, variable: Indices, value: Floats
    ) -> None:
        """A second-order cone that begins with `head`, and has a new variable in the `charged` rows."""
        self._builder.second_order(
            np.concatenate([head, np.zeros(row.max() + 1)]),
            np.concatenate([np.array(charged, dtype=np.intp), row + len(head)]),
            np.concatenate([np.full(len(charged), self.costs.size), self._place[variable]]),
            np.concatenate([np.ones(len(charged)), value]),
        )
