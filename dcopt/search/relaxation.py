"""Bounds and tightens boxes. Every conclusion rests on a dual point, never on a status."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dcopt.bmi.problem import BMI
from dcopt.conic.bounds import dual_bound
from dcopt.conic.builder import ConicBuilder
from dcopt.conic.program import ConicProgram, ConicStatus
from dcopt.conic.reformulate import equilibrated
from dcopt.local.convex import convex_part
from dcopt.local.run import Run
from dcopt.search.lifting import Lifting
from dcopt.search.node import Node
from dcopt.support.arrays import Floats
from dcopt.support.errors import InputError

# What is left of the dual residual on an unbounded variable is charged for this many times its size.
_REACH = 1e4


class Relaxation:
    """The relaxations of one BMI."""

    def __init__(self, bmi: BMI, run: Run) -> None:
        self._bmi, self._run = bmi, run
        self._lifting = Lifting(bmi)
        self.variables = self._lifting.variables

    def root(self) -> Node | None:
        """The first box, with missing bounds taken from the linear constraints. None if empty."""
        bmi = self._bmi
        lower, upper = np.array(bmi.lower), np.array(bmi.upper)
        if (lower > upper).any():
            return None
        program = convex_part(bmi).build(np.zeros(bmi.size))
        for index in self.variables:
            for sign, side in ((1.0, lower), (-1.0, upper)):
                if np.isinf(side[index]) and program.b.size:
                    cost = sign * (np.arange(bmi.size) == index)
                    least = self._minimum(replace(program, c=cost), bmi.lower, bmi.upper)[0]
                    if least == np.inf:
                        return None
                    side[index] = sign * least
        unbounded = [i for i in self.variables if not np.isfinite(upper[i] - lower[i])]
        if unbounded and not self._run.deadline.passed:
            names = ", ".join(bmi.name_of(index) for index in unbounded[:8])
            raise InputError(
                f"branch-and-bound needs lower and upper bounds on {names}"
                f"{', ...' if len(unbounded) > 8 else ''}: every variable in a product needs them"
            )
        return Node(lower, upper)

    def bound(self, node: Node, cutoff: float) -> Node | None:
        """The node with its relaxation solved, or None if it has no point up to `cutoff`."""
        bmi, lifting = self._bmi, self._lifting
        centre, radius = lifting.frame(node.lower, node.upper)
        cost = np.r_[bmi.objective * radius, np.zeros(lifting.size - bmi.size)]
        program = lifting.constraints(node.lower, node.upper).build(cost)
        least, x = self._minimum(program, *self._box_below(node, cutoff))
        if least == np.inf:
            return None
        bound = max(node.bound, min(least + bmi.value(centre), cutoff))
        if x is None:
            return replace(node, bound=bound)
        relaxed = np.clip(centre + radius * x[: bmi.size], node.lower, node.upper)
        return replace(node, bound=bound, relaxed=relaxed, errors=lifting.errors(x, radius))

    def tighten(self, node: Node, cutoff: float, variables: Iterable[int]) -> Node | None:
        """A smaller box with all of the node's points up to `cutoff`, or None if it has none."""
        bmi, lifting = self._bmi, self._lifting
        centre, radius = lifting.frame(node.lower, node.upper)
        builder = lifting.constraints(node.lower, node.upper)
        if cutoff < np.inf:
            _add_cutoff(builder, bmi.objective * radius, cutoff - bmi.value(centre))
        program, box = builder.build(np.zeros(lifting.size)), self._box_below(node, cutoff)
        lower, upper = node.lower.copy(), node.upper.copy()
        touched = np.zeros((2, lifting.size), dtype=bool)
        for index in variables:
            for number, (sign, side) in enumerate(((1.0, lower), (-1.0, upper))):
                if touched[number, index] or not radius[index]:
                    continue
                cost = sign * (np.arange(lifting.size) == index)
                least, x = self._minimum(replace(program, c=cost), *box)
                if least == np.inf:
                    return None
                if least > -1 + 1e-3:
                    side[index] = centre[index] + sign * radius[index] * (least - 1e-9)
                if x is not None:
                    # A bound that some relaxed point reaches cannot be improved.
                    touched |= np.array([x < -0.98, x > 0.98])
        return None if (lower > upper).any() else replace(node, lower=lower, upper=upper)

    def _box_below(self, node: Node, cutoff: float) -> tuple[Floats, Floats]:
        """The lifted box. A variable that is the whole objective lies between bound and cutoff."""
        lower, upper = node.lower.copy(), node.upper.copy()
        if np.count_nonzero(self._bmi.objective) == 1:
            index = int(np.flatnonzero(self._bmi.objective)[0])
            ends = (np.array([node.bound, cutoff]) - self._bmi.offset) / self._bmi.objective[index]
            lower[index], upper[index] = np.clip(np.sort(ends), lower[index], upper[index])
        return self._lifting.box(lower, upper)

    def _minimum(
        self, program: ConicProgram, lower: Floats, upper: Floats
    ) -> tuple[float, Floats | None]:
        """A true lower bound (infinite if no point exists, or nothing is known), and the point."""
        best, point = -np.inf, None
        for careful in (False, True):
            form, restore = equilibrated(program) if careful else (program, lambda answer: answer)
            answer = restore(self._run.solve(form))
            if answer.y is not None:
                size = 1.0 if answer.x is None else 1.0 + np.abs(answer.x).max()
                reach = np.full(lower.size, _REACH * size)
                if answer.status is not ConicStatus.OPTIMAL:
                    homogeneous = replace(program, c=np.zeros(lower.size))
                    if dual_bound(homogeneous, answer.y, lower, upper, _REACH**2 * reach) > 0:
                        return np.inf, None
                if answer.status is not ConicStatus.UNBOUNDED:
                    best = max(best, dual_bound(program, answer.y, lower, upper, reach))
            if (
                answer.status in (ConicStatus.OPTIMAL, ConicStatus.INACCURATE)
                and answer.x is not None
            ):
                point = answer.x
                value = program.c @ point
                if value - best <= 1e-5 * (abs(value) + np.abs(program.c).max()):
                    break
        return best, point


def _add_cutoff(builder: ConicBuilder, cost: Floats, limit: float) -> None:
    index = np.flatnonzero(cost)
    scale = max(abs(limit), np.abs(cost).max()) or 1.0
    builder.nonnegative(np.array([limit / scale]), 0 * index, index, -cost[index] / scale)
