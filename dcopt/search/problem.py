"""What a search derives from its BMI alone."""

from functools import cached_property

import numpy as np

from dcopt.bmi.balancing import balanced_units
from dcopt.bmi.problem import BMI
from dcopt.bmi.sides import sides
from dcopt.relaxation.lifting import MOST_FOR_ONE_MATRIX, Level, Lifting
from dcopt.relaxation.propagation import Propagation
from dcopt.relaxation.table import Table
from dcopt.run import Run
from dcopt.support.arrays import Indices, Mask

# A term below this share of the largest is dust, and must not put every gap out of reach.
_DUST = 1e-6


class SearchProblem:
    """Each part is built once, and travels to the workers ready made.

    Attributes:
        is_open: The variables of products that the first box leaves without a bound.
    """

    def __init__(self, bmi: BMI, run: Run) -> None:
        self.bmi, self.units = bmi, run.working_units(bmi)
        self.is_feasible = run.feasibility(self.units.bmi)
        self.is_open = np.zeros(bmi.size, dtype=bool)
        self._liftings: dict[tuple[Level, bytes], Lifting] = {}

    @cached_property
    def table(self) -> Table:
        """The constraints in the working units."""
        return Table(self.units.bmi)

    @cached_property
    def propagation(self) -> Propagation:
        """Interval arithmetic on the table."""
        return Propagation(self.table, self.units.bmi.objective)

    @cached_property
    def sides(self) -> tuple[Mask, Mask]:
        """The two sides of the products."""
        return sides(self.units.bmi)

    @cached_property
    def product_variables(self) -> Indices:
        """All variables of products, bounded or not."""
        return np.union1d(*self.table.pairs)

    @property
    def usual_level(self) -> Level:
        """The relaxation for a search that has not chosen one."""
        is_few = np.sum(~self.is_open[self.product_variables]) <= MOST_FOR_ONE_MATRIX
        return Level.SHOR if is_few else Level.MCCORMICK

    def lifting(self, level: Level) -> Lifting:
        """The structure of a relaxation."""
        if (key := (level, self.is_open.tobytes())) not in self._liftings:
            self._liftings[key] = Lifting(self.table, self.is_open, level)
        return self._liftings[key]

    @cached_property
    def largest_objective_unit(self) -> float:
        """A bound on `objective_unit`."""
        bmi, used = self.bmi, self.bmi.objective != 0
        reach = np.maximum(np.abs(bmi.lower), np.abs(bmi.upper))[used]
        return float((np.abs(bmi.objective[used]) * reach).max(initial=0.0))

    @cached_property
    def objective_unit(self) -> float:
        """The size of the objective's least term, at a typical point of the box."""
        reach = np.maximum(np.abs(self.bmi.lower), np.abs(self.bmi.upper))
        terms = np.abs(self.bmi.objective) * np.minimum(reach, balanced_units(self.bmi).variables)
        return float(max(terms[terms > 0].min(initial=terms.max()), _DUST * terms.max()))
