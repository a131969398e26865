"""The DC iteration: the paper's Algorithm 1, and the parts that accelerate it."""

from collections.abc import Iterator
from dataclasses import replace

from dcopt.local.balance import Balance
from dcopt.local.caution import Caution
from dcopt.local.half_steps import Extrapolation, HalfSteps
from dcopt.local.line_search import LineSearch, LongLineSearch
from dcopt.local.proximal import AdaptiveProximal, Proximal
from dcopt.local.state import Move, Part, State
from dcopt.local.stopping import PatientStopping, Stopping
from dcopt.local.subproblem import Subproblems
from dcopt.support.arrays import Floats

# The parts act in this order.
PLAIN = LineSearch, Proximal, Stopping
FAST = LongLineSearch, HalfSteps, Caution, Balance, Extrapolation, AdaptiveProximal, PatientStopping


class Descent:
    """Improves feasible points of one BMI, whose products `subproblems` has decomposed.

    The `last` parts act after the usual ones.
    """

    def __init__(self, subproblems: Subproblems, *last: Part) -> None:
        self._subproblems, self._run = subproblems, subproblems.run
        self.parts = [
            part(subproblems) for part in (FAST if self._run.settings.accelerate else PLAIN)
        ] + list(last)

    def iterates(self, z: Floats) -> Iterator[Floats]:
        """The point after each step from the feasible z, until the steps or the time end."""
        state = self.begin(z)
        while state.end is None and not self._run.deadline.passed:
            state = self.step(state)
            yield state.point

    def begin(self, z: Floats) -> State:
        """The state before the first step."""
        self._subproblems.stay_inside(z)
        state = State(z, z, self._subproblems.bmi.value(z), self._subproblems.even_balances())
        for part in self.parts:
            state = part.begin(state)
        return state

    def step(self, state: State) -> State:
        """Solve the convex subproblem at the point, and go to the best feasible point it leads to."""
        bmi, z = self._subproblems.bmi, state.point
        step = self._subproblems.dc_step(z, state.balances, state.caution, state.pull)
        points: list[Floats] = []
        for part in self.parts:
            points = part.propose(state, step, points)
        best = min([z, *points], key=bmi.value)
        move = Move.judged(bmi, state, step, best, self._run.settings.tolerance)
        state = replace(
            state, point=best, previous=z, multipliers=step.multipliers if step else None
        )
        for part in self.parts:
            state = part.adapt(state, move)
        return state
