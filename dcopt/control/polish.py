"""Polishes a gain by BFGS on the closed loop's own, nonsmooth, objective.

SciPy's BFGS wants the strong Wolfe conditions, which fail at kinks, and finite values everywhere.
A weak Wolfe line search needs neither.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dcopt.control.goal import Goal
from dcopt.control.measures import Gradients, Measure
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline

Function = Callable[[Floats], tuple[float, Floats]]

_MOST_STEPS = 2000
_PATIENCE = 25
_PENALTY = 10.0


def polish(goal: Goal, gain: Floats, deadline: Deadline, progress: float) -> Floats:
    """A gain that is no worse. Steps go on while a run of them gains the share `progress`."""
    structure, values, path = goal.structure, [], []
    with np.errstate(all="ignore"):
        for parameters, value in _bfgs(_objective(goal), structure.parameters(gain), deadline):
            values.append(value)
            path.append(parameters)
            gain_of_late = values[-_PATIENCE] - value if len(values) > _PATIENCE else np.inf
            slow = gain_of_late <= progress * goal.size_of(value)
            if slow or goal.is_met(value) or len(values) > _MOST_STEPS:
                break
    # An optimiser finds the errors of a quick evaluation, so the careful one has the last word.
    best = goal.value(gain)
    for back in (1, 2, 4, 16, 64, 256):
        if back < len(path):
            candidate = structure.nearest(structure.gain(path[-back]))
            if (value := goal.value(candidate)) < best:
                gain, best = candidate, value
            if value <= values[-back] + 1e-5 * abs(values[-back]):
                break
    return gain


def _objective(goal: Goal) -> Function:
    structure, plants = goal.structure, [Gradients(plant) for plant in goal.plants]

    def worst(gain: Floats, measure: Measure) -> tuple[float, Floats]:
        return max((plant(gain, measure) for plant in plants), key=lambda pair: pair[0])

    def objective(parameters: Floats) -> tuple[float, Floats]:
        free = structure.gain(parameters)
        gain = free.clip(structure.lower, structure.upper)
        value, slope = worst(gain, goal.measure)
        if goal.hinf_bound is not None:
            norm, norm_slope = worst(gain, "hinf")
            if (excess := _PENALTY * (norm / goal.hinf_bound - 1 + 1e-6)) > 0:
                slope = slope * (1 + excess) + _PENALTY * value * norm_slope / goal.hinf_bound
                value *= 1 + excess
        # Beyond a bound the value rises gently, which leads back to it.
        pull = 0.1 * abs(value) / (np.abs(gain) + 1.0)
        slope = np.where(free == gain, slope, pull * np.sign(free - gain))
        value += float(np.sum(pull * np.abs(free - gain), where=free != gain))
        return value, structure.directions.T @ slope.ravel()

    return objective


def _bfgs(function: Function, x: Floats, deadline: Deadline) -> Iterator[tuple[Floats, float]]:
    value, slope = function(x)
    inverse, fresh = np.eye(x.size), True
    while np.isfinite(value) and not deadline.passed:
        yield x, value
        if fresh:
            inverse = np.diag(np.square(np.abs(x) + 0.1 * np.abs(x).max(initial=0.0) + 1e-2))
            inverse *= 0.1 / (np.sqrt(slope @ inverse @ slope) or 1.0)
        found = _line_search(function, x, value, slope, -inverse @ slope, deadline)
        if found is None:
            if fresh:
                return
            fresh = True
            continue
        step, change = found[0] - x, found[2] - slope
        x, value, slope = found
        if (curvature := step @ change) > 0:
            if fresh:
                inverse *= curvature / (change @ inverse @ change)
            image = inverse @ change / curvature
            inverse += np.outer(step, step) * (1 + change @ image) / curvature
            inverse -= np.outer(image, step) + np.outer(step, image)
            fresh = False


def _line_search(
    function: Function,
    x: Floats,
    value: float,
    slope: Floats,
    direction: Floats,
    deadline: Deadline,
) -> tuple[Floats, float, Floats] | None:
    descent, low, high, length, found = slope @ direction, 0.0, np.inf, 1.0, None
    for _ in range(30 if descent < 0 else 0):
        point = x + length * direction
        new_value, new_slope = function(point)
        if not new_value < value + 1e-4 * length * descent:
            high = length
        else:
            found, low = (point, new_value, new_slope), length
            if new_slope @ direction >= 0.5 * descent:
                break
        if deadline.passed:
            break
        length = 2 * low if high == np.inf else (low + high) / 2
    return found
