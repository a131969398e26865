"""All conditions on one barrier, as the constraints of a sum-of-squares program."""

from collections.abc import Mapping, Sequence
from operator import pos

import numpy as np

from dcopt_bc.algebra.rationals import short_decimal
from dcopt_bc.algebra.work import Budget
from dcopt_bc.barriers.ansatz import Ansatz, ModeBarrier, barrier_in
from dcopt_bc.barriers.conditions import KINDS, Cofactor, Condition, Multiplier, Scope
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.evaluator import Evaluator
from dcopt_bc.kernel.automaton import Polynomial
from dcopt_bc.kernel.limits import times
from dcopt_bc.kernel.terms import variables_of
from dcopt_bc.lemmas.reachable import Piece, Reachable
from dcopt_bc.lemmas.refuter import Refuter
from dcopt_bc.sos.bases import TooCostly
from dcopt_bc.sos.constraint import SosConstraint
from dcopt_bc.sos.generators import PreparedCell
from dcopt_bc.sos.margin import Normalization

# Gram bases are not raised to reach an atom of a higher degree than this.
_HIGHEST_COVERED = 4
# A cell that takes more than a program of this size to refute gets its condition instead.
_QUICK_SOLVE = 0.05


class Encoding:
    """A barrier of one ansatz that keeps the runs out of some unsafe pieces.

    Attributes:
        conditions: Those whose cell is not shown to be empty.
        constraints: For each of them, its polynomial without the multiplier's term.
        unknowns: The number of the barriers' coefficients.
    """

    def __init__(
        self,
        refuter: Refuter,
        reachable: Reachable,
        pieces: Sequence[Piece],
        ansatz: Ansatz,
        states: Mapping[int, Floats],
        budget: Budget,
    ) -> None:
        self.refuter, self.reachable, self.pieces, self.ansatz = refuter, reachable, pieces, ansatz
        self.states = states
        self.barriers: dict[int, ModeBarrier] = {}
        self.unknowns = 0
        for mode in range(len(reachable.automaton.modes)):
            if any(refuter.lemma_for(cell) is None for cell in reachable.cells(mode)):
                self.barriers[mode] = barrier_in(
                    mode, ansatz, refuter, reachable, pieces, states.get(mode), self.unknowns
                )
                self.unknowns = self.barriers[mode].unknowns.stop
        scope = Scope(reachable, pieces, self.barriers)
        budget = budget.part(solve=min(budget.solve, _QUICK_SOLVE), smt=0.0)
        self.conditions = [
            condition
            for mode, barrier in self.barriers.items()
            for inside in reachable.cells(mode)
            for kind in KINDS
            for condition in kind.each(scope, barrier, inside)
            if not self._is_moot(condition, budget)
        ]
        self.constraints = list(map(_constraint, self.conditions))
        used = filter(None, (condition.multiplier for condition in self.conditions))
        self.multipliers = list(dict.fromkeys([*map(Cofactor, self.barriers.values()), *used]))
        self.normalization = self._normalization()

    def constants(self, cofactor: float, factor: float) -> dict[Multiplier, Polynomial]:
        """The multipliers with one value for all flows and steps, and one for all jumps."""
        values = {each: each.constant(cofactor, factor) for each in self.multipliers}
        return {m: self.refuter.ring.constant(short_decimal(x, 1e-9)) for m, x in values.items()}

    def constraints_for(self, multipliers: Mapping[Multiplier, Polynomial]) -> list[SosConstraint]:
        """The constraints for given multipliers, which are linear."""
        found = []
        for condition, constraint in zip(self.conditions, self.constraints, strict=True):
            linear = dict(constraint.linear)
            if (multiplier := condition.multiplier) is not None:
                for unknown, q in condition.barrier.linear(pos).items():
                    linear[unknown] = linear.get(unknown, 0 * q) - times(multipliers[multiplier], q)
            found.append(constraint._replace(linear=linear))
        return found

    def _is_moot(self, condition: Condition, budget: Budget) -> bool:
        if budget.is_spent:
            raise TooCostly("too many pieces")
        cell = condition.cell
        return self.refuter.point_in(cell) is None and self.refuter.refute(cell, budget)

    def _normalization(self) -> Normalization:
        """p at the initial points less p at the unsafe ones is 1, so that p cannot shrink to 0."""
        initial, unsafe = self._mean_value(anchor=1), self._mean_value(anchor=-1)
        positive = []
        for barrier in self.barriers.values():
            if (weights := barrier.span.positive) is not None:
                largest = max(map(abs, weights)) or 1
                shares = (float(weight / largest) for weight in weights)
                positive.append(dict(zip(barrier.unknowns, shares, strict=True)))
        # With several modes, the initial one could meet that alone, while the unsafe one is zero.
        fixed = -unsafe if len(self.barriers) > 1 and unsafe.any() else initial - unsafe
        return Normalization(_nonzero(fixed) or {0: 1.0}, {}, tuple(positive))

    def _mean_value(self, anchor: int) -> Floats:
        """The weights that give p's mean over one point of each condition with this anchor."""
        mean = np.zeros(self.unknowns)
        conditions = [condition for condition in self.conditions if condition.anchor == anchor]
        for condition in conditions:
            barrier, frame = condition.barrier, condition.barrier.frame
            if (point := self.refuter.point_in(condition.cell)) is None:
                point = self.refuter.frame_for(condition.cell).centre
            basis = Evaluator([frame.to_unit(q) for q in barrier.span.basis], point.size)
            mean[barrier.unknowns] += basis(frame.y_at(point)) / len(conditions)
        return mean


def _constraint(condition: Condition) -> SosConstraint:
    focus, own = condition.variables, (atom.polynomial for atom in condition.own)
    cover = [p for p in own if p.total_degree() <= _HIGHEST_COVERED and variables_of(p) & focus]
    cell = PreparedCell(condition.cell, condition.barrier.frame, focus)
    return SosConstraint(cell, condition.polynomial(), also_cover=cover, label=type(condition))


def _nonzero(weights: Floats) -> dict[int, float]:
    return {index: weight for index, weight in enumerate(weights.tolist()) if weight}
