"""Where DC steps creep or stall, Newton steps move the point inside and follow the valley."""

from dataclasses import replace

import numpy as np

from dcopt.bmi.multipliers import objective_size
from dcopt.local.keeper import Keeper
from dcopt.local.state import Move, Part, State
from dcopt.local.subproblem import Subproblems
from dcopt.newton.walk import Newton, Walk

# How far inside each walk begins in turn, as a share of the objective.
_OPENINGS = (0.1, 1e-3, 1.0)
# The DC steps before the first walk. Each walk that gains nothing doubles them.
_WAIT = 2
# A walk takes at most so many steps, and fewer if they would take more than about so many seconds.
_STEPS, _SECONDS = 600, 15.0
# Rounding errors allow no smaller gap, and one that is this many times the tolerance is no end.
_LEAST_GAP, _NEAR_GAP = 1e-9, 30
# A walk that gains less than this share does not keep the iteration going.
_WORTHWHILE = 1e-4


class Recentring(Part):
    """It acts last, and takes back an end of the iteration if it gains."""

    def __init__(self, subproblems: Subproblems, newton: Newton, keeper: Keeper) -> None:
        super().__init__(subproblems)
        self._newton, self._keeper = newton, keeper
        self._share = max(subproblems.run.settings.tolerance, _LEAST_GAP)

    def begin(self, state: State) -> State:
        return replace(state, wait=_WAIT)

    def adapt(self, state: State, move: Move) -> State:
        self._keeper.keep(state.point)
        is_due = state.wait <= 1 or (state.end is not None and state.walks < 2)
        if state.known_gap < np.inf or self._keeper.is_satisfied or not is_due:
            return replace(state, wait=state.wait - 1)
        walk = self._newton.from_point(state.point, _OPENINGS[state.walks % len(_OPENINGS)])
        after = state if walk is None else self.after(state, self.finished(walk))
        gain = self.bmi.value(state.point) - self.bmi.value(after.point)
        if gain <= max(_WORTHWHILE * objective_size(self.bmi, after.point), move.negligible):
            return replace(after, walks=state.walks + 1, wait=_WAIT << (state.walks + 1))
        self.subproblems.stay_inside(after.point)
        return replace(after, walks=0, wait=_WAIT, idle=0, failures=0, end=None)

    def finished(self, walk: Walk) -> Walk:
        """The walk, once it has gone as far as the tolerance asks."""
        walk.go(self._share, self._newton.work.steps_within(_SECONDS, _STEPS), self._keeper.watch)
        self._keeper.collect(walk)
        return walk

    def after(self, state: State, walk: Walk) -> State:
        """The state at the best point, with what a walk that ended near it knows."""
        keeper, near = self._keeper, _NEAR_GAP * self._share * walk.size
        state = replace(state, point=state.point if keeper.point is None else keeper.point)
        if not walk.floor <= keeper.value + near or keeper.is_satisfied:
            return state
        is_closed = keeper.value - walk.floor <= near or walk.has_vanished
        return replace(
            state,
            estimate=walk.multipliers(),
            floors=(*state.floors, walk.floor),
            known_gap=walk.gap if is_closed else np.inf,
        )
