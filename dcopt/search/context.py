"""The tools and the findings that a `BranchAndBound` works with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np

from dcopt.local.descent import Descent
from dcopt.local.start import ConvexPartInfeasible, feasible_start
from dcopt.local.subproblem import Subproblems
from dcopt.relaxation.boxes import Relaxation
from dcopt.relaxation.lifting import Cuts, Level
from dcopt.relaxation.node import Node
from dcopt.result import Iterate
from dcopt.run import Run
from dcopt.search.problem import SearchProblem
from dcopt.support.arrays import Floats, Indices

# The absolute gap that will do near zero, and that for an optimum that may be zero, as shares of
# the objective's unit. Only the second grows beyond the unit 1.
_SMALL_GAP, _ZERO_GAP = 1e-6, 1e-7


@dataclass(frozen=True)
class Strength:
    """The relaxation that a search has chosen, and the cuts to begin with."""

    level: Level
    cuts: Cuts | None = None


class SearchContext:
    """One process's view of a search. The engine makes it, and passes it to every method.

    Attributes:
        bmi: The problem.
        root: The first box.
        random: The seeded generator for every random choice.
        incumbent: The best feasible point so far, or None.
        accepted: The point that ended the search, or None.
        visited: Vectors that the search wants to remember. They are shared between workers and
            kept in checkpoints.
    """

    def __init__(self, problem: SearchProblem, run: Run, root: Node) -> None:
        self.bmi, self.root, self.random = problem.bmi, root, run.random
        self.incumbent: Floats | None = None
        self.accepted: Floats | None = None
        self.visited: list[Floats] = []
        self._problem, self._run, self._units = problem, run, problem.units
        self._strength: Strength | None = None
        self._explored: Floats | None = None

    @property
    def cutoff(self) -> float:
        """The incumbent's objective, or infinity."""
        return np.inf if self.incumbent is None else self.bmi.value(self.incumbent)

    @property
    def product_variables(self) -> Indices:
        """The variables that occur in a product, and that the first box bounds."""
        variables = self._problem.product_variables
        return variables[~self._problem.is_open[variables]]

    def relax(self, node: Node) -> Node | None:
        """The node with a true bound and its relaxed point, or None if it is shown to be empty."""
        return self._relaxation.bound(node, self.cutoff)

    def tighten(self, node: Node) -> Node | None:
        """The node less the margins that cannot beat the incumbent, or None if nothing is left."""
        return self._relaxation.tighten(node, self.cutoff)

    def offer(self, point: Floats | None, accept: Callable[[Floats], bool] | None = None) -> bool:
        """Check a point and keep it if it is the best so far, which is what the answer says.

        If it is feasible and passes `accept`, the search ends with it.
        """
        if point is None or not self._problem.is_feasible(point / self._units.variables):
            return False
        if accept is not None and self.accepted is None and accept(point):
            self.accepted = point
        better = self.bmi.value(point) < self.cutoff
        if better:
            self.incumbent = point
            self._run.witness(Iterate(0, self.cutoff, point, self._run.deadline.elapsed))
        return better

    def complete(self, point: Floats) -> Floats | None:
        """The best feasible point with the same small side of the products, from one LMI."""
        unit = self._units.variables
        completed = self._subproblems.completed(point / unit, self._subproblems.sides[0])
        return None if completed is None else completed * unit

    def descend(self, guess: Floats, within: Node | None = None) -> Iterator[Floats]:
        """A feasible point near `guess`, if one is found, and then the DC iterates from it."""
        bmi, subproblems, unit = self._units.bmi, self._subproblems, self._units.variables
        if within is not None:
            bmi = bmi.replace(lower=within.lower / unit, upper=within.upper / unit)
            subproblems = Subproblems(bmi, self._run)
        try:
            start = feasible_start(subproblems, guess / unit)
        except ConvexPartInfeasible:
            return
        if start is not None:
            steps = islice(Descent(subproblems).iterates(start), self._run.settings.iteration_limit)
            yield from (point * unit for point in chain([start], steps))

    def _use(self, strength: Strength) -> None:
        lifting, self._strength = self._problem.lifting(strength.level), strength
        self._relaxation = Relaxation(self._units, lifting, self._run, strength.cuts)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self._units, self._problem.lifting(self._problem.usual_level), self._run)

    @cached_property
    def _subproblems(self) -> Subproblems:
        return Subproblems(self._units.bmi, self._run)


def closes_gap(context: SearchContext, bound: float, gap: float) -> bool:
    """Whether `bound` is within `gap` of the incumbent. Near zero, a small absolute gap will do."""
    objective = context.cutoff
    if not np.isfinite(objective):
        return False
    distance = objective - bound
    if distance <= gap * min(abs(objective), abs(bound)):
        return True
    # The unit itself takes long to find.
    if distance > max(_SMALL_GAP, _ZERO_GAP * context._problem.largest_objective_unit):
        return False
    unit = context._problem.objective_unit
    floor = _SMALL_GAP * min(1.0, unit)
    if bound <= 0 <= objective + _ZERO_GAP * unit:
        floor = max(floor, _ZERO_GAP * unit)
    return bool(distance <= floor)
