"""What the DC iteration carries from step to step, and how a part of it takes its turn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dcopt.bmi.multipliers import Multipliers
from dcopt.bmi.problem import BMI
from dcopt.local.step_program import Step
from dcopt.local.subproblem import Subproblems
from dcopt.result import Status
from dcopt.support.arrays import Floats

# An objective that tends to zero is measured against this share of its first value, or of 1.
_LEAST_SIZE = 1e-3
# Standing still is allowed, so an answer that is worse by this share is the back end's failure.
_CLEARLY_WORSE = 1e-4


@dataclass(frozen=True, eq=False)
class State:
    """A feasible point, the one before it, and the first objective. Each other field has its part.

    Attributes:
        multipliers, estimate: Those of the last DC step, and of the last walk that ended near it.
        floors: What each such walk took for the least objective within reach.
        known_gap: The gap of the last, if that is negligible.
    """

    point: Floats
    previous: Floats
    first_value: float
    balances: dict[int, Floats]
    caution: float = 1.0
    pull: float = 0.0
    stride: float = 1.0
    idle: int = 0
    failures: int = 0
    end: Status | None = None
    multipliers: Multipliers | None = None
    estimate: Multipliers | None = None
    floors: tuple[float, ...] = ()
    known_gap: float = np.inf
    walks: int = 0
    wait: int = 0


@dataclass(frozen=True, eq=False)
class Move:
    """What came of the step from `origin`.

    Attributes:
        gain: How much better the best feasible point was.
        promised: How much better the subproblem's answer was, feasible or not.
        negligible: A gain up to this counts as none.
        is_solved: Whether the back end gave a credible answer.
    """

    origin: State
    step: Step | None
    gain: float
    promised: float
    negligible: float
    is_solved: bool

    @classmethod
    def judged(
        cls, bmi: BMI, origin: State, step: Step | None, best: Floats, tolerance: float
    ) -> Self:
        """The move that ended at `best`."""
        value, size = bmi.value(origin.point), np.abs(bmi.objective) @ np.abs(best)
        negligible = tolerance * (size + _LEAST_SIZE * min(abs(origin.first_value), 1.0))
        promised = 0.0 if step is None else value - bmi.value(step.point)
        is_solved = step is not None and promised > -_CLEARLY_WORSE * size - negligible
        return cls(origin, step, value - bmi.value(best), promised, negligible, is_solved)


class Part:
    """One ingredient of the iteration. It keeps no progress, and by default changes nothing."""

    def __init__(self, subproblems: Subproblems) -> None:
        self.subproblems, self.bmi = subproblems, subproblems.bmi

    def begin(self, state: State) -> State:
        """The state for the first step."""
        return state

    def propose(self, state: State, step: Step | None, points: list[Floats]) -> list[Floats]:
        """The feasible points to choose from, given those of earlier parts. The first wins a tie."""
        return points

    def adapt(self, state: State, move: Move) -> State:
        """The state for the next step. Its point must be feasible, and no worse."""
        return state
