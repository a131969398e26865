"""Takes starting gains through the stages of a goal, and keeps the best."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np

from dcopt.control.goal import Goal
from dcopt.control.polish import polish
from dcopt.control.state_feedback import state_feedback_gain
from dcopt.control.synthesis import improve_by_bmi
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline
from dcopt.support.executors import run_all

# The search ends once this many starts agree on the best value, after a least number of them.
_AGREEING, _LEAST_STARTS, _MOST_STARTS = 6, 24, 100
_AGREEMENT = 2e-3
_SPREADS = (1.0, 0.1, 10.0, 0.01, 3.0, 100.0)


@dataclass(frozen=True)
class Attempt:
    """A gain, how many stages of the goal it fell short by, and its value in the last it reached."""

    gain: Floats
    shortfall: int
    value: float

    @property
    def rank(self) -> tuple[int, float]:
        return self.shortfall, self.value


@dataclass(frozen=True)
class Method:
    """How a gain is improved. `options` go to the engine."""

    polish: bool
    options: dict[str, Any]

    def attempt(self, goal: Goal, gain: Floats, seconds: float, progress: float) -> Attempt:
        """Improve one gain, for as long as that gains the share `progress`."""
        deadline, stages = Deadline(seconds), goal.stages()
        reached = Attempt(gain, len(stages), np.inf)
        for number, stage in enumerate(stages, 1):
            if not np.isfinite(stage.value(gain)):
                break
            if stage is not goal and np.isfinite(stages[number].value(gain)):
                continue
            # The polish converges faster at the end, and the BMI chooses the valley.
            share = (0.25 if self.polish else 1.0) * deadline.at_most(seconds)
            rounds = (0.1 if stage.target is not None else 1.0) if self.polish else progress
            gain = improve_by_bmi(stage, gain, Deadline(share), rounds, self.options)
            if self.polish:
                gain = polish(stage, gain, deadline, progress / 100)
            reached = Attempt(gain, len(stages) - number, stage.value(gain))
        return reached


def attempts(
    goal: Goal,
    method: Method,
    start: Floats | None,
    deadline: Deadline,
    seed: int,
    pool: tuple[Executor | None, int],
) -> Iterator[Attempt]:
    """The best attempt so far, after each start and after a last refinement."""
    budget, (executor, workers) = deadline.at_most(600.0), pool
    given = [start, state_feedback_gain(goal, budget / 10, method.options)]
    guesses, done = _guesses(goal, given, seed), list[Attempt]()
    while len(done) < _MOST_STARTS * (1 if done and done[0].shortfall == 0 else 5):
        seconds = min(budget / 4, deadline.at_most(budget) - 0.15 * budget)
        if done and (seconds <= 0 or _settled(goal, done)):
            break
        tasks = [(goal, guess, max(seconds, 0.0), 1e-2) for guess in islice(guesses, workers)]
        for attempt in run_all(executor, method.attempt, tasks):
            done = sorted([*done, attempt], key=lambda each: each.rank)
            yield done[0]
    best = done[0]
    for _ in range(3):
        if deadline.passed or (not best.shortfall and goal.is_met(best.value)):
            break
        last = method.attempt(goal, best.gain, 0.95 * deadline.at_most(budget / 3), 1e-5)
        improved = last.rank < replace(best, value=best.value - 1e-4 * abs(best.value)).rank
        yield (best := min(best, last, key=lambda each: each.rank))
        if not improved:
            break


def _settled(goal: Goal, done: list[Attempt]) -> bool:
    best = done[0]
    if best.shortfall:
        return False
    if goal.target is not None:
        return goal.is_met(best.value) or goal.stabilizes(best.gain)
    near = 0, best.value + _AGREEMENT * abs(best.value) + 1e-9
    return len(done) >= _LEAST_STARTS and sum(other.rank <= near for other in done) >= _AGREEING


def _guesses(goal: Goal, given: list[Floats | None], seed: int) -> Iterator[Floats]:
    random, structure = np.random.default_rng(seed), goal.structure
    yield from (structure.nearest(gain) for gain in given if gain is not None)
    yield structure.nearest(np.zeros(structure.offset.shape))
    for number in count():
        noise = random.standard_normal(structure.offset.shape)
        yield structure.nearest(_SPREADS[number % len(_SPREADS)] * noise)
