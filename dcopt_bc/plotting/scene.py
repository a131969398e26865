"""What a picture shows: the view, the runs, and the sets as points and as heights."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dcopt_bc.algebra.monomials import variables_in
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.intervals import box_around
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.geometry.scales import fitted, frame_of, overall_frame
from dcopt_bc.kernel.automaton import Automaton, Region
from dcopt_bc.kernel.elementary.sides import sources
from dcopt_bc.kernel.terms import variables_of
from dcopt_bc.plotting.samples import sample_runs
from dcopt_bc.plotting.subject import Subject
from dcopt_bc.simulation.legs import Leg

# A grid is coarser where its points, times the variables or the atoms, would be more than this.
_MOST_GRID_ENTRIES = 10_000_000
# In units of the sets' size: a run that gets this far has escaped, and is followed only so far.
_ESCAPED, _FOLLOWED = 200.0, 2.5
# The view is at most this many times as large as the sets, along the axis that they fill best.
_LARGEST_VIEW, _MARGIN = 4.0, 0.1


class Scene:
    """Points are in the problem's own units, with a column for each variable and disturbance.

    `regions` has the invariant for each mode, unless that changes with time.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject, self._random = subject, np.random.default_rng(0)
        self.automaton, self.regions = subject.problem, None
        if subject.invariant and subject.invariant[0].variables == subject.problem.variables:
            self.automaton, self.regions = subject.invariant
        self.view = base = overall_frame(self.automaton)
        self.axes, size = self._axes(), len(self.automaton.variables)

        def whole(points: Floats) -> Floats:
            return np.c_[points[:, :size], np.tile(base.centre[size:], (len(points), 1))]

        runs = subject.runs or sample_runs(self._started(), self._random)
        self.runs = [
            [leg._replace(points=whole(leg.points)) for leg in _taken(run)] for run in runs
        ]
        self.view = self._view(base)

    def points(self, region: Region, count: int, spread: float = 1.2) -> Floats:
        """Points of a set within the view, many of them on its boundary."""
        points = self._points(region, count, spread)
        return points[self.shows(points, 1.001)]

    def shows(self, points: Floats, reach: float) -> np.ndarray:
        """Whether each point is within this many half-widths of the view's centre."""
        return np.abs(self.view.y_at(points))[:, self.axes].max(axis=1) <= reach

    def velocity(self, mode: int, points: Floats) -> Floats:
        """The change of the state in one step, or for each unit of time."""
        changes = list(map(self.view.to_unit, self.automaton.changes(mode)))
        return self.view.evaluator(changes)(self.view.y_at(points))

    def grid(self, count: int, axes: list[int]) -> Floats:
        """A grid over these axes, on a slice through a start and, if it can, an unsafe state."""
        cells = (c for m in self.automaton.modes for c in (*m.initial, *m.unsafe, *m.domain))
        width = max([self.view.size, *map(len, cells)])
        count = min(count, max(2, int((_MOST_GRID_ENTRIES / width) ** (1 / len(axes)))))
        ticks = self.view.x_at(np.linspace(-1, 1, count)[:, None]).T[axes]
        placed, (start, towards) = np.stack(np.meshgrid(*ticks), axis=-1), self.crossing()
        along = towards[axes] / self.view.radius[axes] ** 2
        share = (placed - start[axes]) @ along / max(towards[axes] @ along, 1e-2)
        points = start + share[..., None] * towards
        points[..., axes] = placed
        return points

    def crossing(self) -> tuple[Floats, Floats]:
        """The middle of the first initial cell, and the way from there to the first unsafe one."""
        modes = self.automaton.modes
        starts = self._points(tuple(c for mode in modes for c in mode.initial)[:1], 1, 0.0)
        start = starts[0] if len(starts) else self.view.centre.copy()
        start[: len(self.automaton.equilibrium)] = list(map(float, self.automaton.equilibrium))
        unsafe = self._points(tuple(c for mode in modes for c in mode.unsafe)[:1], 1, 0.0)
        return start, unsafe[0] - start if len(unsafe) else 0 * start

    def height(self, region: Region, points: Floats) -> Floats:
        return height_of(region, self.view, points)

    def _points(self, region: Region, count: int, spread: float) -> Floats:
        found = [np.empty((0, self.view.size))]
        for cell in region[:20]:
            frame = frame_of(cell, self.view)
            guesses = self._random.uniform(-spread, spread, (count, frame.size))
            points, inside = NumericCell(cell, frame).project(guesses)
            found.append(frame.x_at(points[inside]))
        return np.vstack(found)

    def _started(self) -> Automaton:
        """Runs start in the region where that is the question, or else all over the domain."""
        problem = self.subject.problem
        if problem.asks != "region":
            return problem
        starts = self.regions[0] if self.regions else problem.modes[0].domain
        return replace(problem, modes=(replace(problem.modes[0], initial=starts),))

    def _view(self, base: Frame) -> Frame:
        """Round the sets, and as much of the runs as leaves those large enough to see."""
        sets = seen = np.array([base.centre - base.radius, base.centre + base.radius])
        for run in self.runs:
            path = base.y_at(np.vstack([leg.points for leg in run]))
            if not self.subject.runs and not np.abs(path).max() < _ESCAPED:
                path = path.clip(-_FOLLOWED, _FOLLOWED)
            seen = np.vstack([seen, base.x_at(path[np.isfinite(path).all(axis=1)])])
        kept = (base.outline.cell(cell) for region in self.regions or () for cell in region[:20])
        if (
            np.abs(base.y_at(box := np.array(box_around(kept, base.size))))[:, self.axes]
            < _LARGEST_VIEW
        ).all():
            seen = np.vstack([seen, np.where(np.isfinite(box), box, base.centre)])
        low, high = seen.min(axis=0), seen.max(axis=0)
        # A counterexample is shown whole.
        filled = (np.ptp(sets, axis=0) / (high - low))[self.axes].max()
        share = 1.0 if self.subject.runs else min(1.0, _LARGEST_VIEW * filled)
        low, high = sets + share * (np.array([low, high]) - sets)
        cells = (base.outline.cell(cell) for mode in self.automaton.modes for cell in mode.domain)
        domain, margin = np.array(box_around(cells, base.size)), _MARGIN * (high - low)
        is_near = np.abs(domain - [low, high]) < 4 * margin
        lower, upper = np.where(is_near, domain, [low - margin, high + margin])
        return fitted((lower, upper), base)

    def _axes(self) -> list[int]:
        """Up to three variables that move, or else the two that matter most to the unsafe set."""
        problem, indices = self.automaton, range(len(self.automaton.variables))
        changes = [problem.changes(mode) for mode in range(len(problem.modes))]
        moving = [k for k in indices if any(not own[k].is_zero() for own in changes)] or [*indices]
        if len(moving) <= 3:
            return moving
        named = sources(problem, variables_in(cell for m in problem.modes for cell in m.unsafe))
        drivers = sources(
            problem, variables_of(*(c[k] for c in changes for k in named if k in indices))
        )
        return sorted(sorted(moving, key=lambda k: (k not in named, k not in drivers))[:2])


def _taken(run: Sequence[Leg]) -> list[Leg]:
    """A simulation follows a mode beyond the jump that it then takes."""
    return [*(leg.until(later.times[0]) for leg, later in pairwise(run)), run[-1]]


def height_of(region: Region, frame: Frame, points: Floats) -> Floats:
    """A continuous function that is positive inside the set, and negative outside."""
    height = np.full(points.shape[:-1], -1e9)
    for cell in (NumericCell(cell, frame) for cell in region):
        values = cell.values(frame.y_at(points))
        own = np.where(cell.is_equality, -np.abs(values), values).min(axis=-1, initial=1.0)
        height = np.maximum(height, own)
    return np.nan_to_num(height, nan=-1.0)
