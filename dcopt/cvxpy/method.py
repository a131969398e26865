"""The solve method that CVXPY calls."""

from typing import Any

import cvxpy
import numpy as np
from cvxpy.problems.problem import SolverStats

import dcopt
from dcopt.cvxpy.translation import Translation


def solve(problem: Any, **options: Any) -> float | None:
    """Solve with the options of `dcopt.solve`. Values that variables already have are the start.

    `problem.status` becomes dcopt's own, so that a local result is never called optimal, and
    `problem.solver_stats.extra_stats` holds the whole result.
    """
    options.pop("verbose", None)
    translation, maximises = Translation(), isinstance(problem.objective, cvxpy.Maximize)
    cost = translation.expression(problem.objective.args[0], -1 if maximises else 1)
    for constraint in problem.constraints:
        translation.add(constraint)
    own = {variable: translation.expression(variable, 0) for variable in problem.variables()}
    objective = (dcopt.Maximize if maximises else dcopt.Minimize)(cost)
    model, start = dcopt.Problem(objective, translation.constraints), {}
    for variable in own:
        scalars = translation.variables[variable.id]
        if not _occurs(scalars, model):
            own[variable] = 0 * own[variable]
        elif (value := variable.value) is not None:
            start[scalars] = value.diagonal() if variable.attributes["diag"] else value
    result = model.solve(start=start or None, **options)
    for variable, expression in own.items():
        variable.save_value(None if result.point is None else np.asarray(result[expression]))
    value = None if result.point is None else float(problem.objective.value)
    if result.status in (dcopt.Status.INFEASIBLE, dcopt.Status.UNBOUNDED):
        value = np.inf if (result.status is dcopt.Status.INFEASIBLE) != maximises else -np.inf
    problem._status, problem._value = str(result.status), value
    problem._solver_stats = SolverStats("dcopt", result.seconds, None, result.iterations, result)
    return value


def _occurs(variable: dcopt.Variable, model: dcopt.Problem) -> bool:
    """False for a variable whose terms all cancel."""
    try:
        return bool(model.indices(variable))
    except dcopt.InputError:
        return False
