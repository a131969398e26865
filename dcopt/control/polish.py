"""Polishes a gain by BFGS on the closed loop's own, nonsmooth, objective.

SciPy's BFGS wants the strong Wolfe conditions, which fail at kinks, and finite values everywhere.
A weak Wolfe line search needs neither.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dcopt.control.goal import Goal, Note
from dcopt.control.measures import Gradients, Measure
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline

# Takes a point, and a ceiling above which the value may be given as infinite.
Function = Callable[[Floats, float], tuple[float, Floats]]

_MOST_STEPS = 2000
_PATIENCE, _RUNS_TO_CATCH_UP = 25, 100
# What breaking a requirement by its own size costs, in objectives. Too little gets the next.
_PENALTIES = (10.0, 300.0, 1e4)
# The penalty begins this share inside a requirement, so that steps round it are allowed.
_INSIDE = 1e-6
# How many steps from the end a gain is checked, until one has the value that it seemed to have.
_STEPS_BACK = (1, 2, 4, 16, 64, 256)
# With more parameters, a dense inverse Hessian is too large, and only the last steps are kept.
_MOST_DENSE, _STEPS_KEPT = 1500, 30


class Pace(NamedTuple):
    """Steps go on while a run of them gains the share `progress`, and may yet reach the `rival`."""

    progress: float
    rival: float

    def is_too_slow(self, gained: float, value: float, size: float) -> bool:
        return gained <= max(self.progress * size, (value - self.rival) / _RUNS_TO_CATCH_UP)


class _Inverse:
    """BFGS's estimate of the inverse Hessian, from a diagonal one and the steps since."""

    def __init__(self, diagonal: Floats) -> None:
        self._diagonal, self._dense = diagonal, np.zeros((0, 0))
        self._steps: deque[tuple[Floats, Floats, float]] = deque(maxlen=_STEPS_KEPT)

    @property
    def fresh(self) -> bool:
        return not self._steps

    def times(self, vector: Floats) -> Floats:
        if self._dense.size:
            return self._dense @ vector
        weights = []
        for step, change, curvature in reversed(self._steps):
            weights.append(step @ vector / curvature)
            vector = vector - weights[-1] * change
        vector = self._diagonal * vector
        for step, change, curvature in self._steps:
            vector += (weights.pop() - change @ vector / curvature) * step
        return vector

    def update(self, step: Floats, change: Floats) -> None:
        if not (curvature := float(step @ change)) > 0:
            return
        if self.fresh:
            self._diagonal *= curvature / (change @ self.times(change))
            if step.size <= _MOST_DENSE:
                self._dense = np.diag(self._diagonal)
        self._steps.append((step, change, curvature))
        if self._dense.size:
            image = self._dense @ change / curvature
            self._dense += np.outer(step, step) * (1 + change @ image) / curvature
            self._dense -= np.outer(image, step) + np.outer(step, image)


def polish(
    goal: Goal, gain: Floats, best: float, deadline: Deadline, pace: Pace, note: Note
) -> Floats:
    """A gain that is no worse than this one, whose value is `best`."""
    for penalty in _PENALTIES:
        if deadline.passed or goal.is_met(best):
            break
        objective = _Objective(goal, penalty * (goal.size_of(best) or 1.0), note)
        steps = _descent(goal, objective, gain, deadline, pace)
        # An optimiser finds the errors of a quick evaluation, so the careful one has the last word.
        for candidate, seemed in steps:
            if (value := goal.value(candidate)) < best:
                gain, best = candidate, value
                note(gain, best, True)
            if value <= seemed + 1e-5 * abs(seemed):
                break
        if objective.least_excess < 100 * _INSIDE:
            break
    return gain


def _descent(
    goal: Goal, objective: "_Objective", gain: Floats, deadline: Deadline, pace: Pace
) -> list[tuple[Floats, float]]:
    """Gains from the end of a descent backwards, with the values that they seemed to have."""
    structure, values, path = goal.structure, [], deque[Floats](maxlen=_STEPS_BACK[-1] + 1)
    for parameters, value in _bfgs(objective, structure.parameters(gain), deadline):
        values.append(value)
        path.append(parameters)
        gain_of_late = values[-_PATIENCE] - value if len(values) > _PATIENCE else np.inf
        slow = pace.is_too_slow(gain_of_late, value, goal.size_of(value))
        if slow or goal.is_met(value) or len(values) > _MOST_STEPS:
            break
    steps = [
        (structure.nearest(structure.gain(path[-back])), values[-back])
        for back in _STEPS_BACK
        if back < len(path)
    ]
    return [objective.best_allowed, *steps] if objective.best_allowed else steps


class _Objective:
    """The quick value and its gradient, with a penalty on what breaks a requirement.

    Attributes:
        least_excess: By how much the point with the least value breaks the requirements.
        best_allowed: Where there are requirements, the best gain that met them, and its value.
    """

    def __init__(self, goal: Goal, penalty: float, note: Note) -> None:
        self._goal, self._penalty, self._note = goal, penalty, note
        self._plants, self._bounded, self._slowed, self._controller = (
            [Gradients(plant, goal.budget, goal.margin) for plant in plants]
            for plants in (goal.plants, goal.bounded, goal.slowed, goal.controller)
        )
        self._least, self.least_excess = np.inf, 0.0
        self.best_allowed: tuple[Floats, float] | None = None

    def __call__(self, parameters: Floats, ceiling: float) -> tuple[float, Floats]:
        structure = self._goal.structure
        free = structure.gain(parameters)
        gain = structure.within_bounds(free)
        value, slope = _worst(self._plants, gain, self._goal.measure, ceiling)
        excesses = list(self._excesses(gain)) if np.isfinite(value) else []
        excess = max((each for each, _ in excesses), default=-np.inf)
        if np.isfinite(value) and excess < -0.2 * _INSIDE:
            self._note(gain, value, False)
            if excesses and (self.best_allowed is None or value < self.best_allowed[1]):
                self.best_allowed = gain, value
        for each, its_slope in excesses:
            if each > -_INSIDE:
                value += self._penalty * (each + _INSIDE)
                slope = slope + self._penalty * its_slope
        if value < self._least:
            self._least, self.least_excess = value, excess
        # Beyond a bound the value rises gently, which leads back to it.
        pull = 0.1 * abs(value) / (np.abs(gain) + 1.0)
        slope = np.where(free == gain, slope, pull * np.sign(free - gain))
        value += float(np.sum(pull * np.abs(free - gain), where=free != gain))
        return value, structure.along(slope)

    def _excesses(self, gain: Floats) -> Iterator[tuple[float, Floats]]:
        """By what share of its size the gain breaks each requirement, and the gradient of that."""
        goal = self._goal
        edge = goal.plants[0].discrete - 2 * goal.margin
        if goal.hinf_bound is not None:
            norm, slope = _worst(self._bounded, gain, "hinf")
            yield norm / goal.hinf_bound - 1, slope / goal.hinf_bound
        for plants, size in ((self._slowed, goal.decay), (self._controller, 1.0)):
            if plants:
                rate, slope = _worst(plants, gain, "abscissa")
                yield (rate - edge) / size, slope / size


def _worst(
    plants: Sequence[Gradients], gain: Floats, measure: Measure, ceiling: float = np.inf
) -> tuple[float, Floats]:
    return max((plant(gain, measure, ceiling) for plant in plants), key=lambda pair: pair[0])


def _bfgs(function: Function, x: Floats, deadline: Deadline) -> Iterator[tuple[Floats, float]]:
    value, slope = function(x, np.inf)
    inverse = None
    while np.isfinite(value):
        yield x, value
        if deadline.passed:
            return
        if inverse is None or inverse.fresh:
            diagonal = np.square(np.abs(x) + 0.1 * np.abs(x).max(initial=0.0) + 1e-2)
            inverse = _Inverse(diagonal * 0.1 / (np.sqrt(slope @ (diagonal * slope)) or 1.0))
        found = _line_search(function, x, value, slope, -inverse.times(slope), deadline)
        if found is None:
            if inverse.fresh:
                return
            inverse = None
            continue
        inverse.update(found[0] - x, found[2] - slope)
        x, value, slope = found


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
        point, ceiling = x + length * direction, float(value + 1e-4 * length * descent)
        new_value, new_slope = function(point, ceiling)
        if not new_value < ceiling:
            high = length
        else:
            found, low = (point, new_value, new_slope), length
            if new_slope @ direction >= 0.5 * descent:
                break
        if deadline.passed:
            break
        length = 2 * low if high == np.inf else (low + high) / 2
    return found
