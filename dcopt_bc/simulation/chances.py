"""Estimates the chance of reaching the unsafe set, by Monte Carlo. That proves nothing."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.sampling import spread_over
from dcopt_bc.kernel.automaton import Automaton, Disturbance
from dcopt_bc.kernel.clock import latest
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.simulation.dynamics import Dynamics, in_any
from dcopt_bc.simulation.legs import Leg

_STARTS, _MOST_RUNS, _FEWEST_RUNS = 16, 20_000, 320
# All runs together have about so many entries. One has from and up to so many steps.
_ENTRIES, _FEWEST_STEPS, _MOST_STEPS, _UNTIMED_STEPS = 6e6, 400, 20_000, 3000
# A flow that would need more steps takes them implicitly.
_MOST_EXPLICIT = 1500
# Euler's step times the fastest rate: for accuracy without a horizon, and for stability with one.
_ACCURATE, _STABLE = 0.05, 0.5
_KEPT_RUNS, _KEPT_TIMES, _ESCAPED = 64, 400, 1e4


@dataclass(frozen=True)
class Estimate:
    """`hits` of the `runs` from `start` were unsafe by `time`.

    `states` has some of those runs at the `times`, with NaN once one has ended.
    """

    hits: int
    runs: int
    start: Floats
    time: float
    times: Floats
    states: Floats

    @property
    def share(self) -> float:
        return self.hits / self.runs

    @property
    def legs(self) -> list[Leg]:
        runs = ((run, np.isfinite(run).all(axis=1)) for run in self.states.swapaxes(0, 1))
        return [Leg(0, run[alive], self.times[alive]) for run, alive in runs if alive.any()]


def estimated(problem: Automaton, frame: Frame, random: np.random.Generator) -> Estimate | None:
    """From the start that seems worst. Disturbances stay at their middles. None if no start is found."""
    [mode], dynamics = problem.modes, Dynamics(problem, frame)
    cells = [cell + inside for cell in mode.initial for inside in mode.domain]
    starts = spread_over(cells, frame, random, _STARTS)
    if not len(starts):
        return None
    starts[:, dynamics.states :] = 0.0
    walker = _Walker(dynamics, starts, random)
    runs = int(np.clip(_ENTRIES / walker.count / dynamics.states, _FEWEST_RUNS, _MOST_RUNS))
    each = runs // len(starts)
    hits, nearest, _ = walker.walked(np.repeat(starts, each, axis=0))
    worst = starts[(hits + nearest.clip(-1e3, 0)).reshape(-1, each).mean(axis=1).argmax()]
    hits, _, states = walker.walked(np.tile(worst, (runs, 1)))
    times = np.arange(len(states), dtype=float) * walker.stride * walker.length
    start = frame.x_at(worst)[: dynamics.states]
    return Estimate(
        int(hits.sum()), runs, start, walker.count * walker.length, times, frame.x_at(states)
    )


class _Walker:
    """A run has `count` steps of this `length`, and one in `stride` is kept."""

    def __init__(self, dynamics: Dynamics, starts: Floats, random: np.random.Generator) -> None:
        problem, frame = dynamics.automaton, dynamics.frame
        self._dynamics, self._random = dynamics, random
        end, self.length, self._is_stiff = latest(problem), 1.0, False
        self.count = _UNTIMED_STEPS if end is None else min(int(end.ceil()), _MOST_STEPS)
        if not problem.is_discrete:
            slopes = dynamics.flows[0].jacobian(starts)
            rate = float(np.abs(np.linalg.eigvals(slopes)).max())
            rows = zip(problem.diffusion, frame.exact[1], strict=False)
            self._spread = frame.evaluator([frame.to_unit(g) / r for row, r in rows for g in row])
            rate = max(rate, float(np.abs(dynamics.flows[0](starts)).max()))
            rate = max(rate, float(np.square(self._spread(starts)).sum(axis=1).max()) * 10) or 1.0
            self.length = _ACCURATE / rate
            if end is not None:
                wanted = max(ceil(float(end) * rate / _STABLE), _FEWEST_STEPS)
                self.count, self._is_stiff = min(wanted, _MOST_EXPLICIT), wanted > _MOST_EXPLICIT
                self.length = float(end) / self.count
        self.stride = self.count // _KEPT_TIMES + 1

    def walked(self, points: Floats) -> tuple[np.ndarray, Floats, Floats]:
        """For each run, whether it was unsafe and how near it came, and the states that are kept."""
        dynamics, alive, kept = self._dynamics, np.arange(len(points)), []
        hits, nearest = np.zeros(len(points), dtype=bool), np.full(len(points), -np.inf)
        for number in in_time(range(self.count + 1)):
            inside = in_any(dynamics.domains[0], points, 1e-9)
            inside &= np.abs(points).max(axis=1) < _ESCAPED
            unsafe = inside & in_any(dynamics.unsafe[0], points, 0.0)
            hits[alive[unsafe]] = True
            if number % self.stride == 0:
                kept.append(np.full((_KEPT_RUNS, points.shape[1]), np.nan))
                kept[-1][alive[alive < _KEPT_RUNS]] = points[alive < _KEPT_RUNS]
                for cell in dynamics.unsafe[0]:
                    room = cell.values(points).min(axis=1, initial=0.0)
                    nearest[alive] = np.fmax(nearest[alive], room)
            if not (alive := alive[inside & ~unsafe]).size:
                break
            points = self._stepped(points[inside & ~unsafe])
        return hits, nearest, np.array(kept)

    def _stepped(self, points: Floats) -> Floats:
        dynamics, frame, size = self._dynamics, self._dynamics.frame, self._dynamics.states
        problem = dynamics.automaton
        if problem.is_discrete:
            for index in problem.noise:
                drawn = _drawn(problem.disturbances[index - size], self._random, len(points))
                points[:, index] = (drawn - frame.centre[index]) / frame.radius[index]
            return dynamics.resets[0](points)
        spread = self._spread(points).reshape(len(points), size, -1)
        kicks = self._random.standard_normal((len(points), spread.shape[2])) * self.length**0.5
        moves = self.length * dynamics.flows[0](points)
        moves[:, :size] += np.einsum("pik,pk->pi", spread, kicks)
        if self._is_stiff:
            implicit = np.eye(frame.size) - self.length / 2 * dynamics.flows[0].jacobian(points)
            moves = np.linalg.solve(implicit, moves[..., None])[..., 0].astype(float)
        return points + moves


def _drawn(noise: Disturbance, random: np.random.Generator, count: int) -> Floats:
    first, last = float(noise.parameters[0]), float(noise.parameters[-1])
    if noise.role == "exponential":
        return random.exponential(1 / first, count)
    return (random.uniform if noise.role == "uniform" else random.normal)(first, last, count)
