"""A product XY is also (αX)(Y/α). The balance α decides which factor a step finds cheap to move."""

from dataclasses import replace

import numpy as np

from dcopt.bmi.sides import typical_sizes
from dcopt.local.state import Move, Part, State
from dcopt.support.arrays import Floats

# The power of the ideal change that is made, and the most that it may be. The first one makes up for
# the units. Later ones rest on a single step, and would swing to and fro undamped.
_AT_FIRST, _LATER = (1.0, 1e6), (0.5, 10.0)
# Beyond these, one factor is lost in the back end's error.
_RANGE = 1e-8, 1e8


class Balance(Part):
    """Balances each product for a move like the last one, and at first like the point itself."""

    def begin(self, state: State) -> State:
        steps = self.subproblems
        sizes = typical_sizes(state.point, steps.kinds)
        prices = {number: np.diag(steps.scale(number, sizes) ** 2) for number in state.balances}
        return self._balanced(state, state.point, prices, *_AT_FIRST)

    def adapt(self, state: State, move: Move) -> State:
        if move.step is None:
            return state
        moved = (state.point if move.gain > 0 else move.step.point) - move.origin.point
        return self._balanced(state, moved, move.step.prices, *_LATER)

    def _balanced(
        self, state: State, moved: Floats, prices: dict[int, Floats], power: float, most: float
    ) -> State:
        balances = dict(state.balances)
        for number, price in prices.items():
            constraint = self.subproblems.constraints[number]
            if constraint.split is not None and constraint.split.paired:
                ratio = constraint.best_balance(moved, price) / balances[number]
                ratio = np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
                change = np.clip(ratio**power, 1 / most, most)
                balances[number] = np.clip(balances[number] * change, *_RANGE)
        return replace(state, balances=balances)
