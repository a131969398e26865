"""A starting gain from the convex problem in which the whole state is measured."""

from typing import Any

import numpy as np

import dcopt
from dcopt.control.goal import Goal
from dcopt.control.inequalities import Conditions
from dcopt.control.plant import Plant, transposed
from dcopt.support.arrays import Floats

_MOST_STATES = 30


def state_feedback_gain(goal: Goal, seconds: float, options: dict[str, Any]) -> Floats | None:
    """The optimal F in u = Fx, fitted to the measurements. With all states measured it is exact.

    On the transposed plant, the product of P and the gain occurs only as a whole, so it can be
    one variable.
    """
    plant, *others = goal.plants
    if others or goal.measure == "abscissa" or len(plant.A) > _MOST_STATES:
        return None
    dual = transposed(
        Plant(plant.A, plant.B, B1=plant.B1, C1=plant.C1, D11=plant.D11, D12=plant.D12, dt=plant.dt)
    )
    P, product = dcopt.Variable(plant.A.shape, symmetric=True), dcopt.Variable(plant.B.shape)
    conditions, level = Conditions(dual, np.zeros(plant.B.shape), P, product), dcopt.Variable()
    constraints = [P >> 1e-6 * np.eye(len(plant.A))]
    if goal.measure == "hinf":
        constraints.append(conditions.hinf(level) << 0)
    else:
        Z = dcopt.Variable((len(plant.C1),) * 2, symmetric=True)
        constraints += [
            conditions.observability() << 0,
            conditions.input_energy(Z) << 0,
            dcopt.trace(Z) <= level,
        ]
    result = dcopt.Problem(dcopt.Minimize(level), constraints).solve(time_limit=seconds, **options)
    if result.status is dcopt.Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.point is None:
        return None
    return np.linalg.lstsq(result[P], result[product])[0].T @ np.linalg.pinv(plant.C)
