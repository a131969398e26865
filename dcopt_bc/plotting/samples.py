"""Runs to draw, from all over the starting sets and their edges."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dcopt_bc.algebra.work import Budget
from dcopt_bc.geometry.sampling import spread_over
from dcopt_bc.geometry.scales import overall_frame
from dcopt_bc.kernel.automaton import Automaton
from dcopt_bc.kernel.cutoff import OutOfTime, cutoff
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.simulation.dynamics import Dynamics, dynamics_of
from dcopt_bc.simulation.horizon import timed
from dcopt_bc.simulation.legs import Leg
from dcopt_bc.simulation.orbits import Orbits
from dcopt_bc.simulation.runs import Plan, simulate

_RUNS, _JUMPS, _SIGNALS, _STEPS = 14, 8, 12, 2000
# In the frame's units: the length of a run's path in each mode, and of one value of a disturbance.
_LENGTH, _STRETCH = 40.0, 0.8
_WORK_FOR_A_RUN, _MOST_SECONDS = 0.3, 10.0


def sample_runs(problem: Automaton, random: np.random.Generator) -> list[list[Leg]]:
    """In the problem's own units. Under a horizon they end with it."""
    clocked, runs = timed(problem), list[Sequence[Leg]]()
    dynamics = dynamics_of(clocked, overall_frame(clocked))
    with suppress(OutOfTime), cutoff(_MOST_SECONDS):
        (_orbits if problem.is_discrete else _flows)(dynamics, random, runs)
    clock = range(len(problem.variables), len(clocked.variables))
    return [
        [
            leg._replace(points=np.delete(dynamics.frame.x_at(leg.points), clock, axis=1))
            for leg in run
        ]
        for run in runs
    ]


def _orbits(dynamics: Dynamics, random: np.random.Generator, runs: list[Sequence[Leg]]) -> None:
    orbits = Orbits(
        dynamics, Reachable.nothing(dynamics.automaton).initial_pieces(), random, _STEPS
    )
    orbits.sample(Budget(_RUNS * _WORK_FOR_A_RUN))
    runs += [run.paths for run in orbits.runs[:: len(orbits.runs) // _RUNS + 1]]


def _flows(dynamics: Dynamics, random: np.random.Generator, runs: list[Sequence[Leg]]) -> None:
    """Each is added as soon as it ends, so that a cutoff loses only one."""
    automaton = dynamics.automaton
    pieces, signals = Reachable.nothing(automaton).initial_pieces(), len(automaton.disturbances)
    starts = [
        (mode, start)
        for mode in sorted({mode for mode, _ in pieces})[:_RUNS]
        for start in spread_over([c for m, c in pieces if m == mode], dynamics.frame, random, _RUNS)
    ]
    for number, (mode, start) in enumerate(starts[:: len(starts) // (_RUNS + 1) + 1]):
        shares = random.uniform(-1, 2, (_SIGNALS if number % 2 else 1, signals)).clip(0, 1)
        choices = random.uniform(-0.3, 1.3, _JUMPS * bool(automaton.transitions)).clip(0, 1)
        plan = Plan(mode, start, shares, _STRETCH if signals else 4.0, choices)
        runs.append(simulate(dynamics, plan, _LENGTH, Budget(_WORK_FOR_A_RUN)).paths)
