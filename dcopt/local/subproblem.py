"""The convex programs of the DC iteration."""

import numpy as np

from dcopt.bmi.feasibility import is_inside
from dcopt.bmi.pairs import Pair, opposite_pairs
from dcopt.bmi.problem import BMI
from dcopt.bmi.sides import kinds, sides
from dcopt.decomposers.base import checked_split
from dcopt.local.linearization import Linearization
from dcopt.local.step_program import Step, StepProgram
from dcopt.run import Run
from dcopt.support.arrays import Floats, Mask

# A row below this share of the largest is rounding error, and is not scaled up further.
_DUST = 1e-12
# Each restoration squares the error of the equalities, once it is small.
_RESTORATIONS = 6


class Subproblems:
    """Builds and solves the steps for one BMI.

    Attributes:
        pairs, paired: Its equalities with products, and the numbers of their constraints.
    """

    def __init__(self, bmi: BMI, run: Run) -> None:
        self.bmi, self.run, self.is_feasible = bmi, run, run.feasibility(bmi)
        self.constraints = [
            Linearization(c, checked_split(run.decomposer, c.quadratic) if c.quadratic else None)
            for c in bmi.constraints
        ]
        self._has_interior = [False] * len(bmi.constraints)
        self.sides = sides(bmi)
        self.kinds = kinds(bmi, self.sides[0])
        self.pairs = [pair for pair in opposite_pairs(bmi) if bmi.constraints[pair.first].quadratic]
        self.paired = {number for pair in self.pairs for number in (pair.first, pair.second)}
        self._all = np.ones(bmi.size, dtype=bool)

    def stay_inside(self, z: Floats) -> None:
        """From now on, ask for no tolerance on the constraints that z meets strictly."""
        if self.is_feasible.tolerance is None:
            self._has_interior = [is_inside(constraint, z) for constraint in self.bmi.constraints]

    def allowance(self, number: int, z: Floats) -> Floats | float:
        """How far a step may exceed a constraint."""
        return 0.0 if self._has_interior[number] else self.is_feasible.allowance(number, z)

    def even_balances(self) -> dict[int, Floats]:
        """For each bilinear constraint, the balances that leave its split as it is."""
        splits = enumerate(part.split for part in self.constraints)
        return {number: np.ones(s.convex.shape[0]) for number, s in splits if s is not None}

    def dc_step(
        self, z: Floats, balances: dict[int, Floats], caution: float, pull: float
    ) -> Step | None:
        """The paper's convex subproblem, with the convex parts scaled by the caution.

        With a caution of 1, every feasible step leads to a point that meets the inequalities. `pull`
        is the proximal term's price for moving one side of the products by its own size.
        """
        # No half-step can repair a constraint that is on the fixed side alone.
        cautions = {
            number: 1.0 if self.sides[0][self.constraints[number].variable].all() else caution
            for number in balances
        }
        program = StepProgram(self, z, self._all, balances, cautions)
        for pair in self.pairs:
            self._charge_curvature(program, pair, balances, caution)
        return self._near(program, z, self._all, pull)

    def half_step(self, z: Floats, fixed: Mask, pull: float) -> Step | None:
        """The best point that agrees with z on `fixed`, a set that leaves no product."""
        if fixed.all():
            return None
        return self._near(StepProgram(self, z, ~fixed, {}, {}), z, ~fixed, pull)

    def linear_step(self, z: Floats, room: Floats) -> Step | None:
        """The best move of the linearised problem, within this room for each variable."""
        return StepProgram(self, z, self._all, {}, {}, room).solved()

    def completed(self, z: Floats, fixed: Mask, pull: float = 0.0) -> Floats | None:
        """The point of a half-step, if it is feasible."""
        step = self.half_step(z, fixed, pull)
        return step.point if step and self.is_feasible(step.point) else None

    def restored(self, z: Floats) -> Floats | None:
        """z if it is feasible. Where equalities with products keep it from that, a point near it."""
        index, last = np.arange(z.size), np.inf
        for _ in range(_RESTORATIONS if self.pairs else 0):
            if self.is_feasible(z):
                return z
            program = StepProgram(self, z, self._all, {}, {})
            program.costs = 0 * program.costs
            program.charge_norm(index, index, 1 / program.sizes)
            step = program.solved()
            if step is None or not (length := np.abs(step.point - z).max()) < last:
                return None
            z, last = step.point, length
        return z if self.is_feasible(z) else None

    def scale(self, number: int, sizes_of_z: Floats) -> Floats:
        """The diagonal congruence that brings a constraint's terms to unit size."""
        constraint = self.bmi.constraints[number]
        sizes = constraint.diagonal_magnitude(sizes_of_z)
        # In a row without large diagonal terms, the other entries show the scale.
        rest = np.square(constraint(sizes_of_z)).max(axis=1) / (sizes.max() or 1.0)
        sizes = np.maximum(sizes, rest)
        return np.maximum(sizes, _DUST * sizes.max() or 1.0) ** -0.5

    def _charge_curvature(
        self, program: StepProgram, pair: Pair, balances: dict[int, Floats], caution: float
    ) -> None:
        """The convex parts of an equality's two sides go into the cost, at a guess of its multiplier."""
        gain = float(np.abs(self.bmi.objective) @ program.sizes)
        for number in (pair.first, pair.second):
            part = self.constraints[number]
            row, _, variable, value = part.border(balances[number])
            terms = part.constraint.diagonal_magnitude(program.sizes).item()
            if row.size and gain:
                program.charge_square(caution * gain, row, variable, value / np.sqrt(terms))

    def _near(self, program: StepProgram, z: Floats, free: Mask, pull: float) -> Step | None:
        """The program's answer, with the proximal term."""
        weights = np.zeros(z.size)
        for group in self.kinds[:2]:
            weights[group] = 1 / max(float(np.linalg.norm(z[group])), 1.0)
        index = np.flatnonzero(weights * free)
        terms, has_cost = (np.arange(index.size), index, weights[index]), program.costs.any()
        if pull > 0 and index.size and has_cost:
            program.charge_square(pull, *terms)
        elif pull > 0 and index.size:
            # With nothing to minimise, the solver returns a centre, which must not be at infinity.
            program.limit_norm(*terms)
        elif index.size and not has_cost:
            # Nor must a first point be, and no radius is known for that: take the nearest.
            program.charge_norm(*terms)
        return program.solved()
