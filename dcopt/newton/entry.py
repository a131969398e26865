"""Finds a point strictly inside a BMI, by following the path that minimises its violation s."""

from dataclasses import dataclass

import numpy as np

from dcopt.newton.barrier import Barrier, Inside
from dcopt.newton.path import Ball, Path
from dcopt.newton.shifting import Embedded, shifted
from dcopt.newton.work import Work
from dcopt.support.arrays import Floats

# The weight on s is at first this many times degree / s. More would make the valleys narrow.
_PUSH = 2.0
# A stage has at most so many steps, and has stalled if it leaves this share of the violation.
_STAGE, _STALLED = 15, 0.6
# At each stall, the push and the ball grow by these factors.
_HARDER, _WIDER, _MOST_STALLS = 1.4, 1.5, 24
_NO_VIOLATION = 1e-15


@dataclass(frozen=True)
class Pace:
    """How a way in is looked for.

    Attributes:
        emphasis: The weight of the LMIs in the barrier, which keeps the point from their boundaries.
        dominance: How far a matrix variable may shrink before that lessens the violation.
    """

    emphasis: float
    dominance: float
    most_steps: int


BRISK = Pace(emphasis=3.0, dominance=1e3, most_steps=200)
# For problems whose every feasible point has large gains and a badly conditioned matrix.
WARY = Pace(emphasis=20.0, dominance=1e6, most_steps=900)


def entered(
    barrier: Barrier,
    z: Floats,
    ball: Ball,
    work: Work,
    embedded: Embedded = (),
    least: float = 0.1,
    pace: Pace = BRISK,
) -> tuple[Inside, Ball] | None:
    """A point inside, and its ball. z is strictly within its bounds, and s begins above `least`."""
    if (point := barrier.at(z)) is not None and barrier.meets_equalities(z):
        return point, ball
    try:
        problem, violation = shifted(barrier, z, embedded, least, pace.dominance)
    except ValueError:
        return None
    loose, last = Barrier(problem, pace.emphasis), work.steps + pace.most_steps
    if (point := loose.at(np.r_[z, violation])) is None:
        return None
    radii, small = np.r_[ball.radii, 1e6 * violation], np.r_[ball.small, bool(embedded)]
    path = Path(loose, point, Ball(np.r_[ball.anchor, 0.0], radii, small), work)
    push, stalls = _PUSH, 0
    while stalls <= _MOST_STALLS and (before := path.point.z[-1]) > _NO_VIOLATION:
        path.weight, is_centred = push * loose.degree / before, False
        for _ in range(_STAGE):
            if work.steps >= last or work.deadline.passed:
                return None
            is_centred = not path.advance()
            if (point := _landed(barrier, path)) is not None:
                return point, Ball(ball.anchor, path.ball.radii[:-1], ball.small)
            if is_centred:
                break
        if is_centred and path.point.z[-1] > _STALLED * before:
            stalls, push = stalls + 1, push * _HARDER
            path = Path(loose, path.point, path.ball.widened(_WIDER, _WIDER), work)
    return None


def _landed(barrier: Barrier, path: Path) -> Inside | None:
    """The path's point as one of the true problem, if it is inside once the equalities are met."""
    z: Floats | None = path.point.z
    if barrier.has_equalities:
        try:
            z = path.metric.onto_equalities(path.point.z, last=0.0)
        except (np.linalg.LinAlgError, ValueError):
            return None
    return None if z is None else barrier.at(z[:-1])
