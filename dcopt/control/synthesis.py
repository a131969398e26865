"""Improves a gain by a local solve of the goal's BMI."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import null_space

import dcopt
from dcopt.control.budget import Budget
from dcopt.control.engine import solved
from dcopt.control.goal import Goal, Note
from dcopt.control.gramians import gramian
from dcopt.control.inequalities import Conditions, posing_cost
from dcopt.control.plant import Plant, closed_loop
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline

# The DC steps of a solve that only has to choose a valley, and of any other.
_FEW_STEPS, _STEPS = 2, 20
_MOST_STATES = 70


@dataclass
class _Model:
    K: dcopt.Variable
    level: dcopt.Variable
    constraints: list[dcopt.Constraint] = field(default_factory=list)
    start: dict[dcopt.Variable, Any] = field(default_factory=dict)


def improve_by_bmi(
    goal: Goal,
    gain: Floats,
    value: float,
    deadline: Deadline,
    progress: float,
    options: dict[str, Any],
    note: Note,
) -> tuple[Floats, float]:
    """A gain that is no worse, and its value. The solve goes on while it gains the share `progress`."""
    cost = posing_cost(goal.plants) * (1 if goal.hinf_bound is None else 2)
    is_small = max(len(plant.A) for plant in goal.plants) <= _MOST_STATES
    if goal.is_met(value) or not (is_small and Budget(deadline.remaining).allows(cost)):
        return gain, value
    # The product's rank is the number of inputs, or of outputs in the transpose.
    flipped, better = gain.shape[1] < gain.shape[0], float(np.nextafter(value, -np.inf))

    def allowed(found: Floats) -> Floats:
        return goal.structure.nearest(found.T if flipped else found)

    try:
        model = _model(goal.transposed(), gain.T, value) if flipped else _model(goal, gain, value)
        problem = dcopt.Problem(dcopt.Minimize(model.level), model.constraints)
    except (ValueError, MemoryError):
        # The loop is too ill-conditioned for a Gramian, or that overflows.
        return gain, value
    result = solved(
        problem,
        start=model.start,
        time_limit=deadline.remaining,
        iteration_limit=_STEPS if progress < 1 else _FEW_STEPS,
        tolerance=min(progress, 0.1) / 10,
        certify=False,
        target=goal.target if goal.measure == "abscissa" else None,
        callback=lambda step: note(allowed(problem.value(model.K, step.point)), better, False),
        **options,
    )
    if result is None or not (found := goal.value(candidate := allowed(result[model.K]))) < value:
        return gain, value
    note(candidate, found, True)
    return candidate, found


def _model(goal: Goal, gain: Floats, value: float) -> _Model:
    structure = goal.structure
    bounds = (
        np.where(structure.movable, np.minimum(structure.lower, gain), gain),
        np.where(structure.movable, np.maximum(structure.upper, gain), gain),
    )
    model = _Model(
        dcopt.Variable(gain.shape, bounds=bounds, name="K"), dcopt.Variable(name="level")
    )
    model.start[model.K] = gain
    if structure.ties.shape[1] < structure.tied.size:
        across = np.zeros((structure.tied.size - structure.ties.shape[1], gain.size))
        across[:, structure.tied] = null_space(structure.ties.T).T
        model.constraints.append(across @ (model.K - gain).reshape((-1,)) == 0)
    for plant in goal.plants:
        if goal.measure == "abscissa":
            _add_decay(model, plant, gain, value)
            continue
        if goal.measure == "h2":
            _add_h2(model, plant)
        if goal.measure == "hinf" or goal.hinf_bound is not None:
            P = dcopt.Variable(plant.A.shape, symmetric=True, name="P")
            level = model.level if goal.hinf_bound is None else goal.hinf_bound * (1 - 1e-6)
            model.constraints += [P >> 0, Conditions(plant, model.K, P).hinf(level) << 0]
    return model


def _add_decay(model: _Model, plant: Plant, gain: Floats, value: float) -> None:
    """Poses the decay rate, with a start that shows a rate a little worse than the true one."""
    A, identity = closed_loop(plant, gain).A, np.eye(len(plant.A))
    rate = value + 0.1 * abs(value - plant.discrete) + 1e-6
    start = gramian(A / rate if plant.discrete else A - rate * identity, identity, plant.discrete)
    P = dcopt.Variable(plant.A.shape, symmetric=True, name="P")
    model.constraints += [P >> identity, Conditions(plant, model.K, P).decay(model.level) << 0]
    model.start |= {P: 2 * start / np.linalg.eigvalsh(start)[0], model.level: rate}


def _add_h2(model: _Model, plant: Plant) -> None:
    P = dcopt.Variable(plant.A.shape, symmetric=True, name="P")
    conditions = Conditions(plant, model.K, P)
    model.constraints += [P >> 0, conditions.observability() << 0]
    if plant.D21.any() or (plant.discrete and plant.D11.any()):
        Z = dcopt.Variable((plant.B1.shape[1],) * 2, symmetric=True, name="Z")
        model.constraints += [conditions.input_energy(Z) << 0, dcopt.trace(Z) <= model.level]
    else:
        model.constraints.append(dcopt.trace(plant.B1.T @ P @ plant.B1) <= model.level)
