"""Looks for a good start in one way after another, for as long as there is reason to."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from dcopt.local.keeper import Keeper
from dcopt.local.start import completed_start, random_guess, searched_start
from dcopt.local.subproblem import Subproblems
from dcopt.newton.entry import BRISK, WARY
from dcopt.newton.walk import Newton, Style, Walk
from dcopt.support.arrays import Floats

# The first guess has the products' small side near zero, but not at that stationary point of squares.
_NEAR_ZERO = 1e-3
# The spread of the small side's guess, and how it is left. Small gains come first.
_WAYS = (
    (_NEAR_ZERO, Style(reach=0.3, room=30.0)),
    (1.0, Style(reach=1.0, room=30.0)),
    (0.01, Style(reach=0.03, room=1e3)),
    (10.0, Style(reach=30.0, room=30.0)),
    (100.0, Style(reach=300.0, room=1e3)),
    (0.1, Style(reach=0.3, room=3.0)),
    (3.0, Style(reach=3.0, room=1e3)),
)
# Walks are compared at this gap, after at most so many steps, and agree within the second share.
_COARSE, _STEPS, _AGREEMENT = 2e-3, 300, 3e-3
# A walk is given up if this many of its gaps do not bring it down to the best.
_HOPELESS = 5.0
# Restarts end once so many have been made and so many agree, or else at the most.
_LEAST_WALKS, _AGREEING, _MOST_WALKS = 5, 3, 24
# Or after work of about so many seconds, with a point and without one, or this share of a time limit.
_SECONDS, _SECONDS_WITHOUT_POINT, _TIME_SHARE = 3.0, 12.0, 0.6
# While there is no point, DC steps on the violation get a turn after so many walks, and one
# walk in so many is wary.
_WALKS_IN_A_TURN, _WARY_EVERY = 4, 3


class Portfolio:
    """Gives what it finds to the keeper. Without `newton`, it has DC steps alone.

    Attributes:
        leader: The best walk, if any has found a point.
        has_restarted: Whether starts of its own have been tried.
    """

    def __init__(
        self, steps: Subproblems, newton: Newton | None, keeper: Keeper, turns: int
    ) -> None:
        self._steps, self._newton, self._keeper, self._turns = steps, newton, keeper, turns
        self._bmi, self._run = steps.bmi, steps.run
        self.leader: Walk | None = None
        self.has_restarted = False

    def from_guess(self, guess: Floats) -> None:
        """Find the feasible point that a guess stands for. NaN marks the entries that it leaves open."""
        keeper, steps, given = self._keeper, self._steps, ~np.isnan(guess)
        self._keep(completed_start(steps, guess))
        if keeper.point is None and self._newton is not None:
            # The back end fails where the other side has to be very large, or badly conditioned.
            self._complete(guess, given & steps.sides[0], self._newton)
        if keeper.point is None:
            self._keep(searched_start(steps, guess))
        if keeper.point is None and self._newton is not None:
            z = np.nan_to_num(guess)
            reach = float(np.abs(z[steps.sides[0]]).max()) / 10 or 1.0
            self._follow(self._newton.from_guess(z, Style(reach, room=30.0)))

    def restart(self) -> None:
        """Try starts of its own."""
        self.has_restarted, keeper, searches = True, self._keeper, self._searches()
        if self._newton is not None:
            values: list[float] = []
            work, before = self._newton.work, self._newton.work.done
            for number, (spread, style) in zip(range(_MOST_WALKS), cycle(_WAYS)):
                pace = (
                    WARY
                    if keeper.point is None and number % _WARY_EVERY == _WARY_EVERY - 1
                    else BRISK
                )
                walk = self._newton.from_guess(self._guess(spread, not number), style, pace)
                self._follow(walk)
                values += [] if walk is None else [walk.value]
                is_turn = (number + 1) % _WALKS_IN_A_TURN == 0 or not self._newton.has_interior
                if keeper.point is None and is_turn:
                    next(searches, None)
                if not self._newton.has_interior or self._is_enough(
                    number + 1, values, work.done - before
                ):
                    break
        while keeper.point is None and not self._run.deadline.passed and next(searches, False):
            pass

    def _is_enough(self, tried: int, values: list[float], work: float) -> bool:
        keeper, run, leader = self._keeper, self._run, self.leader
        if keeper.is_satisfied or run.deadline.passed:
            return True
        if keeper.point is None:
            return work > _SECONDS_WITHOUT_POINT and tried >= _WALKS_IN_A_TURN
        if run.settings.target is not None and tried < _LEAST_WALKS:
            return False
        if work > _SECONDS or run.deadline.elapsed > _TIME_SHARE * (
            run.settings.time_limit or np.inf
        ):
            return True
        if leader is None:
            return tried >= _LEAST_WALKS
        near = keeper.value + _AGREEMENT * leader.size
        agreeing = sum(value <= near for value in values)
        return (
            leader.has_vanished
            or leader.has_diverged
            or (tried >= _LEAST_WALKS and agreeing >= _AGREEING)
        )

    def _guess(self, spread: float, is_first: bool) -> Floats:
        bmi, small = self._bmi, self._steps.sides[0]
        guess, middle = random_guess(bmi, self._run, spread), np.clip(0.0, bmi.lower, bmi.upper)
        if is_first:
            guess = middle + np.clip(guess - middle, -spread, spread)
        return np.where(small, guess, middle)

    def _follow(self, walk: Walk | None) -> None:
        if walk is None:
            return
        keeper, best = self._keeper, self._keeper.value

        def is_enough(walk: Walk) -> bool:
            return keeper.watch(walk) or (
                walk.is_centred and walk.value - _HOPELESS * walk.gap > best
            )

        if not keeper.watch(walk):
            walk.go(_COARSE, _STEPS, is_enough)
        keeper.collect(walk)
        if keeper.value < best:
            self.leader = walk

    def _complete(self, guess: Floats, fixed: np.ndarray, newton: Newton) -> None:
        bmi, z = self._bmi, np.clip(np.nan_to_num(guess), self._bmi.lower, self._bmi.upper)
        if fixed.any() and not fixed.all():
            held = bmi.replace(
                lower=np.where(fixed, z, bmi.lower), upper=np.where(fixed, z, bmi.upper)
            )
            self._follow(Newton(held, newton.work).from_guess(z, _WAYS[2][1]))
            self.leader = None

    def _searches(self) -> Iterator[bool]:
        """Each turn is one search by DC steps on the violation, from a guess of its own."""
        steps = self._steps
        for turn in range(self._turns):
            guess = random_guess(self._bmi, self._run, 10.0 ** (turn // 2 - 1))
            if not turn:
                guess[steps.sides[0]] *= _NEAR_ZERO
            self._keep(completed_start(steps, guess))
            if self._keeper.point is None:
                self._keep(searched_start(steps, guess))
            yield True

    def _keep(self, z: Floats | None) -> None:
        if z is not None:
            self._keeper.keep(z)
