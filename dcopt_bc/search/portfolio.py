"""Shares the work between the lines of attack on a problem: invariants, abstractions, sweeps and runs.

No choice here reads a clock. The time limit ends the search from outside, by `OutOfTime`.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import NamedTuple

from dcopt_bc.abstraction.variants import Variants
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.search.lines import Abstractions, Finding, Invariants, Line, Runs, Sweeps
from dcopt_bc.search.schedule import Shared
from dcopt_bc.sweeping.sweeper import Sweeper, is_timed

_FIRST_RUNS = 1e-6


class _Turns(NamedTuple):
    """A line has this `work` in round 0, and twice as much in each further one, from `first` on."""

    line: Line
    work: float
    first: int = 0


def find_proof(shared: Shared) -> Finding | None:
    """None once a counterexample is in the report, or every line is lost."""
    return next(filter(None, turns(shared)), None)


def turns(shared: Shared) -> Iterator[Finding | None]:
    """What each line's turn has found, until a counterexample is in the report or every line is lost."""
    lines = list(_plain(shared) if shared.problem.is_plain else _general(shared))
    for number in count():
        for line, work, first in lines:
            if shared.report.counterexample is not None:
                return
            if first <= number and not line.is_lost:
                yield line.advance(work * 2**number)
        if not (lines := [own for own in lines if not own.line.is_lost]):
            return


def _plain(shared: Shared) -> Iterator[_Turns]:
    """Its search has runs of its own. Sweeps come late, unless a clock ends the runs."""
    problem, search = shared.problem, shared.search(shared.problem)
    carried, gridded = _sweeps(shared, lambda: search.states)
    if is_timed(problem):
        yield from (_Turns(Invariants(search), 1.0), _Turns(carried, 3.0), _Turns(gridded, 0.2, 3))
    else:
        first = 1 if problem.transitions else 2
        yield _Turns(Invariants(search), 4.0)
        yield from (_Turns(carried, 0.5, first), _Turns(gridded, 1.0, first))


def _general(shared: Shared) -> Iterator[_Turns]:
    runs = Runs(shared.problem, shared)
    runs.advance(_FIRST_RUNS)
    if shared.report.counterexample is not None:
        return
    carried, gridded = _sweeps(shared, lambda: runs.states)
    abstractions = Abstractions(Variants(shared.problem, shared.sides, runs.states), shared)
    if is_timed(shared.problem):
        yield from (_Turns(carried, 3.0), _Turns(abstractions, 0.7), _Turns(runs, 0.5))
        yield _Turns(gridded, 0.3, 2)
    else:
        yield from (_Turns(abstractions, 2.0), _Turns(gridded, 1.0), _Turns(runs, 0.4))
        yield _Turns(carried, 0.5)


def _sweeps(shared: Shared, states: Callable[[], Mapping[int, Floats]]) -> tuple[Sweeps, Sweeps]:
    """Sets that are carried along the runs, and boxes on a grid."""

    def sweeper() -> Sweeper:
        return Sweeper(shared.problem, shared.sides, states())

    return (
        Sweeps("sets carried along the runs", lambda: sweeper().carried(), shared),
        Sweeps("boxes that flow into each other", lambda: sweeper().gridded(), shared),
    )
