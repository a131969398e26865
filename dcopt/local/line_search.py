"""Finds a feasible point on the line of a step, whose end may be just outside."""

import numpy as np

from dcopt.local.state import Part, State
from dcopt.local.step_program import Step
from dcopt.support.arrays import Floats

# The first makes up for the back end's error, and the others for a step with too little caution.
_SHORTER = (0.999, 0.9, 0.5, 0.1)
# Far along a line, a point would use up the tolerance that the step itself respects. So a step
# grows to at most this many times the point, and only for more than this relative and absolute gain.
_REACH, _RELATIVE_GAIN, _ABSOLUTE_GAIN = 1e3, 1e-5, 1e-7


class LineSearch(Part):
    """Proposes the end of the step if it is feasible, and otherwise a point before it."""

    def propose(self, state: State, step: Step | None, points: list[Floats]) -> list[Floats]:
        return points if step is None else points + self.towards(state.point, step.point)

    def towards(self, z: Floats, end: Floats) -> list[Floats]:
        """One feasible point on the line from z to `end`, or none."""
        for length in (1.0, *_SHORTER):
            if (point := self._if_feasible(z + length * (end - z))) is not None:
                return [self._beyond(z, end - z, point) if length == 1 else point]
        return []

    def _beyond(self, z: Floats, direction: Floats, best: Floats) -> Floats:
        return best

    def _if_feasible(self, point: Floats) -> Floats | None:
        return self.subproblems.restored(np.clip(point, self.bmi.lower, self.bmi.upper))


class LongLineSearch(LineSearch):
    """Also doubles a feasible step for as long as that pays."""

    def _beyond(self, z: Floats, direction: Floats, best: Floats) -> Floats:
        while np.abs(direction).max() < _REACH * np.abs(z).max():
            direction, value = 2 * direction, self.bmi.value(best)
            further, least = self._if_feasible(z + direction), _RELATIVE_GAIN * abs(value)
            if further is None or value - self.bmi.value(further) <= least + _ABSOLUTE_GAIN:
                break
            best = further
        return best
