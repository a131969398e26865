"""The gains that a search starts from."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np

from dcopt.control.goal import Goal
from dcopt.control.state_feedback import riccati_gain, state_feedback_gain
from dcopt.control.trail import Attempt
from dcopt.support.arrays import Floats

_SPREADS = (1.0, 0.1, 10.0, 0.01, 3.0, 100.0)
# A random controller with more states than this is too unstable to start from.
_MOST_RANDOM_STATES = 10


def guesses(
    goal: Goal, start: Floats | Attempt | None, seconds: float, options: dict[str, Any], seed: int
) -> Iterator[Floats]:
    """`start` is the user's, or the best of a lower order, from which every other guess then comes."""
    random = np.random.default_rng(seed)
    if isinstance(start, np.ndarray):
        yield goal.structure.nearest(start)
    for gain in _fresh(goal, seconds, options, random):
        if isinstance(start, Attempt):
            yield _awakened(goal, start, random)
        yield goal.structure.nearest(gain)


def _fresh(
    goal: Goal, seconds: float, options: dict[str, Any], random: np.random.Generator
) -> Iterator[Floats]:
    if (gain := state_feedback_gain(goal, goal.budget.at_most(seconds), options)) is not None:
        yield gain
    # Where any stable loop will do and the plant is not one, the Riccati gain may end the search.
    postponed = goal.target is not None and not goal.stabilizes(goal.idle_gain())
    if not postponed:
        yield goal.idle_gain()
    if (gain := riccati_gain(goal)) is not None:
        yield gain
    if postponed:
        yield goal.idle_gain()
    for spread in cycle(_SPREADS):
        noise = spread * random.standard_normal(goal.structure.offset.shape)
        if goal.order > _MOST_RANDOM_STATES:
            noise = goal.idle_gain() + noise / goal.order
        if goal.filters is not None:
            rates = goal.filters * 10 ** random.uniform(-1, 2, noise.shape)
            noise = np.where(rates, rates, noise)
        yield noise


def _awakened(goal: Goal, lower: Attempt, random: np.random.Generator) -> Floats:
    """The same loop, with new states that listen. Idle ones would be at a saddle point."""
    gain, (rows, columns) = goal.raised(lower), lower.gain.shape
    speeds = 10 ** random.uniform(-1.5, 1.5, len(gain) - rows)
    new = np.arange(speeds.size)
    if goal.plants[0].discrete:
        slowest = lower.value if goal.measure == "abscissa" else np.exp(-goal.decay)
        gain[rows + new, columns + new] = min(abs(slowest), 1.0) / (1 + speeds)
    else:
        gain[rows + new, columns + new] = -speeds - goal.least_speed(lower)
    gain[rows:, :columns] = np.sqrt(speeds)[:, None] * random.standard_normal((new.size, columns))
    return goal.structure.nearest(gain)
