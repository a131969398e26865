"""Counts work, so that what the search does next never depends on a clock.

The unit is about a second on an ordinary core. Each costly operation spends an estimate that
follows from its input alone, and never from a cache that outlives the search.
"""

from dataclasses import dataclass, replace
from math import inf
from threading import local

from dcopt_bc.kernel.cutoff import require_time

# Whole numbers add up alike, whatever was spent before.
_TICKS = 1e9


class _Meter(local):
    ticks = 0


_METER = _Meter()


def spend(work: float) -> None:
    """Count an operation that is about to begin, unless the time limit would pass during it."""
    spent(work)
    require_time(work)


def spent(work: float) -> None:
    """Count an operation that has ended."""
    _METER.ticks += int(work * _TICKS)


@dataclass(frozen=True)
class Budget:
    """How hard to try.

    Attributes:
        work: In all, from the moment at which the budget is made.
        solve: For one semidefinite program. A larger one is not begun.
        smt: For one question to Z3. With 0, a proof may not rest on Z3.
    """

    work: float = inf
    solve: float = 0.05
    smt: float = 0.0

    def __post_init__(self) -> None:
        vars(self)["_start"] = _METER.ticks

    @property
    def used(self) -> float:
        return (_METER.ticks - vars(self)["_start"]) / _TICKS

    @property
    def left(self) -> float:
        return max(self.work - self.used, 0.0)

    @property
    def is_spent(self) -> bool:
        return self.used >= self.work

    def part(self, work: float = inf, **limits: float) -> "Budget":
        """At most `work` of what is left, with other limits for one program or question."""
        return replace(self, work=min(work, self.left), **limits)
