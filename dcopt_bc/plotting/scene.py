"""What a portrait shows: the view, points of the sets, and runs."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dcopt_bc.algebra.monomials import variables_in
from dcopt_bc.algebra.work import Budget
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.intervals import box_around
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.geometry.scales import fitted, frame_of, overall_frame
from dcopt_bc.kernel.automaton import Automaton, Region
from dcopt_bc.kernel.cutoff import OutOfTime, cutoff
from dcopt_bc.kernel.elementary.sides import sources
from dcopt_bc.kernel.terms import variables_of
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.simulation.dynamics import dynamics_of
from dcopt_bc.simulation.falsifier import Falsifier
from dcopt_bc.simulation.horizon import timed

NamedPaths = Sequence[tuple[str, Floats]]

_RUNS = 8
# A grid is coarser where its points, times the variables or the atoms, would be more than this.
_MOST_GRID_ENTRIES = 10_000_000
_MOST_SECONDS_FOR_RUNS = 10.0


class Scene:
    """Points are in the problem's own units, with a column for each variable and disturbance."""

    def __init__(self, automaton: Automaton, shown: NamedPaths | None) -> None:
        self.automaton, self._random = automaton, np.random.default_rng(0)
        base, modes = overall_frame(automaton), automaton.modes
        self.paths: list[tuple[int, Floats]] = []
        if shown is None:
            clocked = timed(automaton)
            starts = Reachable.nothing(clocked).initial_pieces()
            dynamics = dynamics_of(clocked, overall_frame(clocked))
            falsifier = Falsifier(dynamics, starts, self._random, 15.0)
            with suppress(OutOfTime), cutoff(_MOST_SECONDS_FOR_RUNS):
                falsifier.sample(Budget(1.0))
            paths = (path for run in falsifier.runs[:_RUNS] for path in run.paths)
            clock = range(len(automaton.variables), len(clocked.variables))
            self.paths = [(m, np.delete(dynamics.frame.x_at(y), clock, axis=1)) for m, y in paths]
        else:
            names, rest = [mode.name for mode in modes], base.centre[len(automaton.variables) :]
            for name, path in shown:
                whole = np.hstack([path, np.tile(rest, (len(path), 1))])
                self.paths.append((names.index(name), whole))
        # A sample run may leave the picture, but a counterexample is shown whole.
        reach = (2.5 if shown is None else np.inf) * base.radius
        seen = [base.centre - base.radius, base.centre + base.radius]
        seen += [path.clip(base.centre - reach, base.centre + reach) for _, path in self.paths]
        lower, upper = np.vstack(seen).min(axis=0), np.vstack(seen).max(axis=0)
        domain = box_around(
            (base.outline.cell(cell) for mode in modes for cell in mode.domain), base.size
        )
        margin, snug = 0.2 * (upper - lower), (domain[1] - domain[0]) < 20 * (upper - lower)
        lower, upper = np.where(snug, domain, [lower - margin, upper + margin])
        self.view = fitted((lower, upper), base)
        self.axes = self._axes()

    def points(self, region: Region, count: int, spread: float = 1.2) -> Floats:
        """Points of a set, many of them on its boundary."""
        found = [np.empty((0, self.view.size))]
        for cell in region[:20]:
            frame = frame_of(cell, self.view)
            guesses = self._random.uniform(-spread, spread, (count, frame.size))
            points, inside = NumericCell(cell, frame).project(guesses)
            found.append(frame.x_at(points[inside]))
        points = np.vstack(found)
        return points[self.shows(points, 1.001)]

    def shows(self, points: Floats, reach: float) -> np.ndarray:
        """Whether each point is within this many half-widths of the view's centre."""
        return np.abs(self.view.y_at(points))[:, self.axes].max(axis=1) <= reach

    def velocity(self, mode: int, points: Floats) -> Floats:
        """The flow in the view's unit coordinates."""
        flow = self.view.unit_flow(self.automaton.modes[mode])
        return self.view.evaluator(flow)(self.view.y_at(points))

    def grid(self, count: int) -> Floats:
        """A grid over the axes, on a slice through a start and, if it can, an unsafe state."""
        cells = (c for m in self.automaton.modes for c in (*m.initial, *m.unsafe, *m.domain))
        width = max([self.view.size, *map(len, cells)])
        count = min(count, max(2, int((_MOST_GRID_ENTRIES / width) ** (1 / len(self.axes)))))
        ticks = self.view.x_at(np.linspace(-1, 1, count)[:, None]).T[self.axes]
        placed = np.stack(np.meshgrid(*ticks), axis=-1)
        start = self.paths[0][1][0] if self.paths else self.view.centre
        first = tuple(cell for mode in self.automaton.modes for cell in mode.unsafe)[:1]
        unsafe = self.points(first, 1, spread=0.0)
        towards = unsafe[0] - start if len(unsafe) else 0 * start
        along = towards[self.axes] / self.view.radius[self.axes] ** 2
        share = (placed - start[self.axes]) @ along / max(towards[self.axes] @ along, 1e-2)
        points = start + share[..., None] * towards
        points[..., self.axes] = placed
        return points

    def height(self, region: Region, points: Floats) -> Floats:
        """A continuous function that is positive inside the set, and negative outside."""
        height = np.full(points.shape[:-1], -1.0)
        for cell in (NumericCell(cell, self.view) for cell in region):
            values = cell.values(self.view.y_at(points))
            own = np.where(cell.is_equality, -np.abs(values), values).min(axis=-1, initial=1.0)
            height = np.maximum(height, own)
        return np.nan_to_num(height, nan=-1.0)

    def _axes(self) -> list[int]:
        """Up to three variables that move, or else the two that matter most to the unsafe set."""
        modes, indices = self.automaton.modes, range(len(self.automaton.variables))
        moving = [k for k in indices if any(not m.flow[k].is_zero() for m in modes)] or [*indices]
        if len(moving) <= 3:
            return moving
        named = sources(self.automaton, variables_in(cell for m in modes for cell in m.unsafe))
        rates = (mode.flow[k] for mode in modes for k in named if k in indices)
        drivers = sources(self.automaton, variables_of(*rates))
        return sorted(sorted(moving, key=lambda k: (k not in named, k not in drivers))[:2])
