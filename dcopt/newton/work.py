"""Counts the work of Newton steps, so that only a time limit lets the clock decide on starts."""

from dcopt.bmi.problem import BMI
from dcopt.support.clock import Deadline

# Beyond these, the dense matrices of a step are too large, and the back end does better alone.
_MOST_VARIABLES, _MOST_ENTRIES = 4000, 3e7
_LEAST_STEPS = 60


class Work:
    """`done` is in about seconds."""

    def __init__(self, bmi: BMI, deadline: Deadline) -> None:
        self.deadline, self.done, self.steps = deadline, 0.0, 0
        entries = sum(order**2 for order in _orders(bmi))
        self._each = 1.2e-3 + bmi.size * (1e-8 * entries + 2e-8 * bmi.size + 2e-11 * bmi.size**2)

    def count(self) -> None:
        """Add one factorisation."""
        self.done, self.steps = self.done + self._each, self.steps + 1

    def steps_within(self, seconds: float, most: int) -> int:
        """How many factorisations that work allows."""
        return min(most, max(_LEAST_STEPS, int(seconds / self._each)))


def is_affordable(bmi: BMI) -> bool:
    """Whether Newton steps suit a problem of this size."""
    products = [each.quadratic for each in bmi.constraints if each.quadratic is not None]
    orders = _orders(bmi)
    entries = len(bmi.equalities) + sum(min(order, 12) ** 2 for order in orders)
    entries += len(products) * max(
        (part.left.shape[0] * part.order for part in products), default=0
    )
    is_small = bmi.size <= _MOST_VARIABLES and entries * bmi.size <= _MOST_ENTRIES
    return is_small and sum(order**2 for order in orders) * bmi.size <= 30 * _MOST_ENTRIES


def _orders(bmi: BMI) -> list[int]:
    return [each.order for each in bmi.constraints] + [len(bound) for bound in bmi.norm_bounds]
