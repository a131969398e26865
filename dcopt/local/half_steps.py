"""A half-step fixes one side of the products, and solves the LMI that is left."""

from dataclasses import replace

import numpy as np

from dcopt.local.line_search import LongLineSearch
from dcopt.local.state import Move, Part, State
from dcopt.local.step_program import Step
from dcopt.support.arrays import Floats

# Where the objective is all on the fixed side, a half-step can only centre the other side. The
# objective keeps this share of its step, which leaves the slack to do that in.
_KEPT_SHARE = 0.65
# A valley is where steps keep this share of their promise at a caution below this one, so that it
# is no longer the convex part that keeps them short.
_KEPT_PROMISE, _STRAIGHT = 0.5, 0.01
# Each stride costs an LMI, so there are few, and they grow fast. One below the least is no shortcut.
_STRIDES, _GROWTH, _LEAST_STRIDE = 4, 3, 0.5


class HalfSteps(Part):
    """Brings a bold step back to feasibility. Where steps gain nothing, it tries each side in turn."""

    def propose(self, state: State, step: Step | None, points: list[Floats]) -> list[Floats]:
        if step is not None:
            points = self._repaired(state, step, points)
        if state.idle % 2 or step is None:
            side = self.subproblems.sides[state.idle % 4 == 1]
            if (point := self.subproblems.completed(state.point, side, state.pull)) is not None:
                return [*points, point]
        return points

    def _repaired(self, state: State, step: Step, points: list[Floats]) -> list[Floats]:
        objective, small, trial = self.bmi.objective, self.subproblems.sides[0], step.point
        if not objective[~small].any():
            trial = state.point + np.where(objective != 0, _KEPT_SHARE, 1.0) * (trial - state.point)
        repair = self.subproblems.half_step(trial, small, state.pull)
        if repair is not None and self.subproblems.is_feasible(repair.point):
            return [repair.point, *points]
        if repair is None or not points:
            return points
        return points + LongLineSearch(self.subproblems).towards(points[0], repair.point)


class Extrapolation(Part):
    """Follows a valley by half-steps of growing stride, along the last two steps."""

    def adapt(self, state: State, move: Move) -> State:
        if not (move.gain > max(_KEPT_PROMISE * move.promised, 0.0) and state.caution < _STRAIGHT):
            return state
        bmi, z, stride = self.bmi, state.point, state.stride
        direction = z - move.origin.previous
        for _ in range(_STRIDES):
            trial = np.clip(z + stride * direction, bmi.lower, bmi.upper)
            further = self.subproblems.completed(trial, self.subproblems.sides[0], state.pull)
            if further is None or bmi.value(further) >= bmi.value(z):
                return replace(state, point=z, stride=max(stride / _GROWTH, _LEAST_STRIDE))
            z, stride = further, _GROWTH * stride
        return replace(state, point=z, stride=1.0)
