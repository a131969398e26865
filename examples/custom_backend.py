"""A back end of your own: any solver that CVXPY can reach."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dcopt
from dcopt.testing import check_backend

STATUSES = {
    cp.OPTIMAL: dcopt.ConicStatus.OPTIMAL,
    cp.INFEASIBLE: dcopt.ConicStatus.INFEASIBLE,
    cp.UNBOUNDED: dcopt.ConicStatus.UNBOUNDED,
}


def in_cones(slack: cp.Variable, cones: dcopt.Cones) -> list[cp.Constraint]:
    start = cones.zero + cones.nonnegative
    constraints = [slack[: cones.zero] == 0, slack[cones.zero : start] >= 0]
    for size in cones.second_order:
        constraints.append(cp.SOC(slack[start], slack[start + 1 : start + size]))
        start += size
    for order in cones.psd:
        row, column = np.indices((order, order))
        low, high = np.minimum(row, column), np.maximum(row, column)
        entries = slack[start + high * (high + 1) // 2 + low]
        constraints.append(cp.multiply(entries, np.where(row == column, 1, 0.5**0.5)) >> 0)
        start += order * (order + 1) // 2
    return [constraint for constraint in constraints if constraint.size]


@dataclass(frozen=True)
class ThroughCvxpy(dcopt.ConvexSubproblemSolver):
    solver: str = "CLARABEL"

    def solve(
        self, program: dcopt.ConicProgram, time_limit: float | None = None
    ) -> dcopt.ConicSolution:
        x, slack = cp.Variable(program.c.size), cp.Variable(program.b.size)
        cones = in_cones(slack, program.cones)
        link = program.A @ x + slack == program.b
        problem = cp.Problem(cp.Minimize(program.c @ x), [link, *cones])
        problem.solve(solver=self.solver)
        if problem.status == cp.UNBOUNDED:
            # CVXPY keeps no ray, so find one.
            ray = [program.c @ x == -1, program.A @ x + slack == 0, *cones]
            cp.Problem(cp.Minimize(0), ray).solve(solver=self.solver)
        status = STATUSES.get(problem.status, dcopt.ConicStatus.INACCURATE)
        return dcopt.ConicSolution(status, x.value, link.dual_value, problem.status)


check_backend(ThroughCvxpy())

x, y = dcopt.Variable(bounds=(0, 3)), dcopt.Variable(bounds=(0, 3))
problem = dcopt.Problem(dcopt.Maximize(x + 2 * y), [x * y <= 1])
result = problem.solve(backend=ThroughCvxpy(), start={x: 0.3, y: 2})
print(result)
assert abs(result.objective - 19 / 3) < 1e-4
