"""The default back end: Clarabel or CVXOPT by size, with the other in reserve."""

from dataclasses import dataclass, replace

import numpy as np

from dcopt.backends.clarabel import ClarabelSolver
from dcopt.backends.cvxopt import CvxoptSolver, system_orders
from dcopt.conic.audit import optimality_error, solve_audited
from dcopt.conic.program import ConicProgram, ConicSolution, ConicStatus
from dcopt.conic.solver import ConvexSubproblemSolver
from dcopt.support.clock import Deadline

_SETTLED = (ConicStatus.OPTIMAL, ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED, ConicStatus.LIMIT)
_USABLE_ERROR = 1e-4
_ITERATIONS = 15


@dataclass(frozen=True)
class AutoSolver(ConvexSubproblemSolver):
    """Runs the solver that should be faster, and the other one if that fails."""

    def solve(self, program: ConicProgram, time_limit: float | None = None) -> ConicSolution:
        deadline = Deadline(time_limit)
        (cost, first), (reserve_cost, reserve) = sorted(
            zip(iteration_seconds(program), (ClarabelSolver(), CvxoptSolver()), strict=True),
            key=lambda choice: choice[0],
        )
        # A solver cannot be stopped within an iteration, and a few iterations are of no use.
        if time_limit is not None and 6 * cost > max(time_limit, 1.0):
            return ConicSolution(ConicStatus.LIMIT, message="too large for the time that is left")
        answer = solve_audited(first, program, time_limit)
        if answer.status in _SETTLED or reserve_cost > max(10 * cost, 1 / _ITERATIONS):
            return answer
        error = optimality_error(program, answer)
        if error <= _USABLE_ERROR:
            return answer
        second = solve_audited(reserve, program, deadline.remaining)
        decided = second.status in _SETTLED and second.status is not ConicStatus.LIMIT
        better = second if decided or optimality_error(program, second) < error else answer
        return replace(better, seconds=answer.seconds + second.seconds)


def iteration_seconds(program: ConicProgram) -> tuple[float, float]:
    """Rough costs of one iteration of Clarabel and of CVXOPT. The constants are measured."""
    orders = np.array(program.cones.psd, dtype=float)
    packed = orders * (orders + 1) / 2
    clarabel = 3e-7 * program.A.nnz + float(np.sum(4.5e-8 * packed**2 + 2e-11 * packed**3))
    overhead = 1.5e-3 + 3e-4 * orders.size + 2.5e-6 * float(packed.sum())
    if clarabel < overhead:
        return clarabel, overhead
    order = min(system_orders(program))
    assembly = float(np.sum(np.minimum(order, 3 * packed) * (7e-8 * packed + 1e-10 * orders**3)))
    return clarabel, overhead + assembly + 1e-8 * order**2 + 2e-11 * order**3
