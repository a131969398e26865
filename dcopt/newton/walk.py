"""From a guess or a feasible point down the central path, for as far as the caller wants."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcopt.bmi.maps import negated
from dcopt.bmi.matrix_variables import MatrixVariable, matrix_variables
from dcopt.bmi.multipliers import Multipliers, objective_size
from dcopt.bmi.problem import BMI, MatrixInequality, variables_of
from dcopt.bmi.sides import kinds, sides, typical_sizes
from dcopt.newton.barrier import Barrier
from dcopt.newton.entry import BRISK, Pace, entered
from dcopt.newton.path import Ball, Path
from dcopt.newton.shifting import Embedded
from dcopt.newton.work import Work
from dcopt.support.arrays import Floats

# The weight grows by the first factor at each centre, and by the second if that was quickly reached.
_GROWTH, _FAST_GROWTH, _QUICKLY = 4.0, 12.0, 3
# While the gap is above this share of the objective, a centre need not be found closely.
_WIDE, _ROUGHLY, _CLOSELY = 0.2, 1.5, 0.3
# For the first gap, a variable counts as at least this large.
_LEAST_SIZE = 1e-3
# A guess keeps this share of its room, or of 1, from its bounds. A feasible point keeps the second.
_CLEAR, _BARELY_CLEAR = 0.1, 1e-8
_CENTRING_STEPS, _KEPT_POINTS = 20, 100
# A walk ends once so many steps change the objective by less than this share.
_PATIENCE, _CREEPING = 40, 3e-5
# A gap below this share of the first one is that of an optimum of zero.
_VANISHED = 1e-14
# Beside a variable of this size, a term of size 1 is lost to rounding.
DIVERGED = 1e15


@dataclass(frozen=True)
class Style:
    """How a guess is left. The small side of the products starts in a ball of radius `reach` round it,
    and the other variables in one of radius `room`."""

    reach: float
    room: float


class Walk:
    """A path whose weight rises at each centre.

    Attributes:
        trail: The last points that were the best in their turn.
        gap, floor: That of the last centre, and its objective less that gap.
        is_centred: Whether the last step found the point centred.
    """

    def __init__(self, path: Path, work: Work) -> None:
        self._path, self._work, self._bmi = path, work, path.barrier.bmi
        self.trail, self.gap, self._is_stuck = deque([path.point.z], _KEPT_POINTS), np.inf, False
        self.floor, self._values = -np.inf, deque[float](maxlen=_PATIENCE)
        self._first_gap, self._since, self.is_centred = path.gap, 0, False

    @property
    def value(self) -> float:
        """The least objective so far."""
        return self._bmi.value(self.trail[-1])

    @property
    def size(self) -> float:
        """What an error of the objective is relative to."""
        return objective_size(self._bmi, self.trail[-1])

    @property
    def has_vanished(self) -> bool:
        """Whether the gap has, as it does at an optimum of zero."""
        return not self.gap > _VANISHED * self._first_gap

    @property
    def has_diverged(self) -> bool:
        """Whether the point has, as it does if the problem is unbounded."""
        return bool(np.abs(self._path.point.z).max() > DIVERGED)

    def go(self, share: float, steps: int, is_enough: Callable[["Walk"], bool]) -> None:
        """Go on to a gap of this share of the objective. `is_enough` is asked after each step."""
        path, last = self._path, self._work.steps + steps
        self._values.clear()
        while self._work.steps < last and not self._work.deadline.passed:
            if self._is_stuck or self.has_vanished or self.has_diverged:
                return
            if self.is_centred:
                if self.gap <= share * self.size:
                    return
                path.tighten(_FAST_GROWTH if self._since <= _QUICKLY else _GROWTH)
                self._since = 0
            self.is_centred = not path.advance(
                _ROUGHLY if path.gap > _WIDE * self.size else _CLOSELY
            )
            if self.is_centred:
                # Where no step could be taken, the point is no centre.
                if not path.is_stuck:
                    self.gap, self.floor = path.gap, self._bmi.value(path.point.z) - path.gap
                self._is_stuck = path.is_stuck and not self._since
            else:
                self._since += 1
                if self._bmi.value(path.point.z) < self.value:
                    self.trail.append(path.point.z)
            self._values.append(self._bmi.value(path.point.z))
            if is_enough(self) or self._creeps(max(share / 10, _CREEPING)):
                return

    def _creeps(self, share: float) -> bool:
        """Whether the objective has hardly changed for long, as on the way to an optimum at infinity."""
        values = self._values
        return len(values) == _PATIENCE and max(values) - min(values) < share * self.size

    def multipliers(self) -> Multipliers | None:
        """An estimate for the latest point."""
        try:
            return self._path.multipliers()
        except (np.linalg.LinAlgError, ValueError):
            return None


class Newton:
    """Begins walks in one BMI. `has_interior` says if the last got inside the convex constraints."""

    def __init__(self, bmi: BMI, work: Work) -> None:
        self.bmi, self.work = bmi, work
        self.small, self.has_interior = sides(bmi)[0], True

    def from_guess(self, guess: Floats, style: Style, pace: Pace = BRISK) -> Walk | None:
        """A walk that finds its own way in, or None."""
        bmi, work = self.bmi, self.work
        z = _clear_of_bounds(bmi, guess, _CLEAR * np.minimum(bmi.upper - bmi.lower, 1.0))
        radii = np.where(self.small, style.reach, 1.0)
        # The LMIs come first, since a product can seem met where one of them is not.
        inside = entered(self._convex, z, Ball(z, radii, self.small & False), work)
        self.has_interior = inside is not None
        if inside is None:
            return None
        path = Path(self._convex, *inside, work)
        for _ in range(_CENTRING_STEPS):
            if work.deadline.passed or not path.advance():
                break
        ball = replace(path.ball, small=self.small).widened(1.0, style.room)
        inside = entered(self._barrier, path.point.z, ball, work, self._embedded, pace=pace)
        return None if inside is None else self._walk(Path(self._barrier, *inside, work), np.inf)

    def from_point(self, z: Floats, share: float) -> Walk | None:
        """A walk from a feasible point, at first for a gap of this share of the objective."""
        bmi, sizes = self.bmi, typical_sizes(z, kinds(self.bmi, self.small))
        z = _clear_of_bounds(bmi, z, _BARELY_CLEAR * np.minimum(bmi.upper - bmi.lower, sizes))
        ball = Ball(z, sizes, self.small)
        inside = entered(self._barrier, z, ball, self.work, least=_BARELY_CLEAR)
        if inside is None:
            return None
        size = objective_size(bmi, z) or float(np.abs(bmi.objective) @ sizes)
        return self._walk(Path(self._barrier, *inside, self.work), share * size)

    def _walk(self, path: Path, gap: float) -> Walk:
        if gap == np.inf:
            gap = float(np.abs(self.bmi.objective) @ np.maximum(np.abs(path.point.z), _LEAST_SIZE))
        path.weight = max(path.barrier.degree, 1.0) / (gap or 1.0)
        return Walk(path, self.work)

    @cached_property
    def _barrier(self) -> Barrier:
        return Barrier(self.bmi)

    @cached_property
    def _convex(self) -> Barrier:
        linear = [each for each in self.bmi.constraints if each.quadratic is None]
        for terms in (each.terms for each in self._matrices if each.is_implicit):
            linear.append(MatrixInequality(np.zeros(terms.shape), negated(terms)))
        return Barrier(self.bmi.replace(constraints=linear))

    @cached_property
    def _matrices(self) -> list[MatrixVariable]:
        return matrix_variables(self.bmi, ~self.small, kinds(self.bmi, self.small)[1])

    @cached_property
    def _embedded(self) -> Embedded:
        return [
            (number, matrix.terms, offset)
            for number, constraint in enumerate(self.bmi.constraints)
            if constraint.quadratic is not None and constraint.order > 1
            for matrix in self._matrices
            if matrix.terms.variable[0] in variables_of(constraint)
            for offset in matrix.offsets_in(constraint)
        ]


def _clear_of_bounds(bmi: BMI, z: Floats, distance: Floats) -> Floats:
    # Beside a large bound, a small distance would be lost to rounding.
    distance = np.maximum(distance, np.minimum(1e-12 * np.abs(z), (bmi.upper - bmi.lower) / 2))
    return np.clip(z, bmi.lower + distance, bmi.upper - distance)
