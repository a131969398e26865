"""The tools and the findings that a `BranchAndBound` works with."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from dcopt.bmi.feasibility import is_feasible
from dcopt.bmi.problem import BMI
from dcopt.local.descent import Descent
from dcopt.local.run import Run
from dcopt.local.start import ConvexPartInfeasible, feasible_start
from dcopt.search.node import Node
from dcopt.search.relaxation import Relaxation
from dcopt.support.arrays import Floats, Indices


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

    def __init__(self, bmi: BMI, run: Run, root: Node) -> None:
        self.bmi, self.root, self.random = bmi, root, run.random
        self.incumbent: Floats | None = None
        self.accepted: Floats | None = None
        self.visited: list[Floats] = []
        self._run = run

    @property
    def cutoff(self) -> float:
        """The incumbent's objective, or infinity."""
        return np.inf if self.incumbent is None else self.bmi.value(self.incumbent)

    @property
    def product_variables(self) -> Indices:
        """The variables that occur in a product."""
        return self._relaxation.variables

    def relax(self, node: Node) -> Node | None:
        """The node with a true bound and its relaxed point, or None if it is shown to be empty."""
        return self._relaxation.bound(node, self.cutoff)

    def tighten(self, node: Node) -> Node | None:
        """The node less the margins that cannot beat the incumbent, or None if nothing is left."""
        return self._relaxation.tighten(node, self.cutoff, self.product_variables)

    def offer(self, point: Floats | None, accept: Callable[[Floats], bool] | None = None) -> bool:
        """Check a point and keep it if it is the best so far, which is what the answer says.

        If it is feasible and passes `accept`, the search ends with it.
        """
        if point is None or not is_feasible(self.bmi, point):
            return False
        if accept is not None and self.accepted is None and accept(point):
            self.accepted = point
        better = self.bmi.value(point) < self.cutoff
        if better:
            self.incumbent = point
        return better

    def complete(self, point: Floats) -> Floats | None:
        """The best feasible point with the same small side of the products, from one LMI."""
        return self._descent.completed(point, self._descent.sides[0])

    def descend(self, guess: Floats, within: Node | None = None) -> Iterator[Floats]:
        """A feasible point near `guess`, if one is found, and then the DC iterates from it."""
        bmi, descent = self.bmi, self._descent
        if within is not None:
            bmi = bmi.replace(lower=within.lower, upper=within.upper)
            descent = Descent(bmi, self._run)
        try:
            start = feasible_start(bmi, self._run, descent, guess)
        except ConvexPartInfeasible:
            return
        if start is not None:
            yield start
            yield from islice(descent.iterates(start), self._run.settings.iteration_limit)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self.bmi, self._run)

    @cached_property
    def _descent(self) -> Descent:
        return Descent(self.bmi, self._run)
