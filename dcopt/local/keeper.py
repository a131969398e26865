"""The best checked point of a local solve, from DC steps or from Newton's."""

import numpy as np

from dcopt.bmi.feasibility import Feasibility
from dcopt.bmi.units import Units
from dcopt.newton.walk import Walk
from dcopt.result import Iterate
from dcopt.run import Run
from dcopt.support.arrays import Floats


class Keeper:
    """Points are in the working units. A new best from a walk is shown to the run's witness."""

    def __init__(self, units: Units, run: Run, is_feasible: Feasibility) -> None:
        self._units, self._run, self._is_feasible = units, run, is_feasible
        self.point: Floats | None = None
        self.value, self.iteration, self.course = np.inf, 0, list[Iterate]()
        target, bmi = run.settings.target, units.bmi
        self._target = -np.inf if target is None else target * units.cost
        self._target = self._target if bmi.objective.any() else np.finfo(float).max

    @property
    def is_satisfied(self) -> bool:
        """Whether the point meets the target, or there is one and nothing to minimise."""
        return self.value <= self._target

    def keep(self, z: Floats) -> None:
        """Take a feasible point if it is no worse."""
        if (value := self._units.bmi.value(z)) <= self.value:
            self.point, self.value = z, value

    def watch(self, walk: Walk) -> bool:
        """Look at a walk that has reached a centre or the target. True if no more is wanted."""
        if walk.is_centred or walk.value <= self._target or self.point is None:
            self.collect(walk)
        return self.is_satisfied

    def collect(self, walk: Walk) -> None:
        """Take the walk's best point that passes the check."""
        for z in reversed(walk.trail):
            if not self._units.bmi.value(z) < self.value:
                return
            if self._is_feasible(z):
                self.keep(z)
                point, seconds = z * self._units.variables, self._run.deadline.elapsed
                value = self._units.given.value(point)
                self.course.append(Iterate(self.iteration, value, None, seconds))
                self._run.witness(Iterate(self.iteration, value, point, seconds))
                return
        # None of them has to be checked again.
        while len(walk.trail) > 1:
            walk.trail.popleft()
