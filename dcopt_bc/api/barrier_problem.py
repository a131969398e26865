"""A system's barrier conditions as a BMI, for users to solve in their own way."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import dcopt
from dcopt_bc.algebra.rationals import exactly
from dcopt_bc.algebra.spans import combination
from dcopt_bc.algebra.work import Budget
from dcopt_bc.api.conclusion import conclude
from dcopt_bc.api.failures import failures_as
from dcopt_bc.api.result import Result
from dcopt_bc.api.stopping import Call
from dcopt_bc.api.sympy_text import polynomial_expression
from dcopt_bc.api.system import System, as_system, problem_for, symbols_of
from dcopt_bc.barriers.ansatz import NECESSARY_SLACK, Ansatz
from dcopt_bc.barriers.encoding import Encoding
from dcopt_bc.barriers.synthesis import Synthesis
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.lemmas.options import Options
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.lemmas.refuter import Refuter, open_refuter
from dcopt_bc.search.lines import Finding
from dcopt_bc.search.plan import given_degree
from dcopt_bc.sos.bases import TooLarge


class BarrierProblem:
    """The BMI that minimises −λ, where λ is the least eigenvalue of its dense Gram matrices.

    A point with λ > 0 holds a barrier. λ is the last variable.

    Args:
        degree: Of the barrier. By default the system's own form, or else 2.
        encoding: "sufficient" or "necessary".
        lie_order: How many Lie derivatives have a condition.

    Attributes:
        bmi: The problem, with bounds on the coefficients and the multipliers.
        coefficients: The indices of the barrier's coefficients.
    """

    def __init__(
        self,
        system: System | str | PathLike[str],
        *,
        degree: int | None = None,
        encoding: str = "sufficient",
        lie_order: int = 1,
    ) -> None:
        self._options = Options(degree=degree, encoding=encoding, lie_order=lie_order)
        self._system = as_system(system)
        own = problem_for(self._system, "prove")
        if own.applications:
            raise dcopt.InputError(
                f"a `BarrierProblem` must be polynomial, but has {own.names[-1]:.60}"
            )
        self._automaton = replace(own, barrier=degree or own.barrier or 2)
        slack = NECESSARY_SLACK * (encoding == "necessary")
        self._ansatz = Ansatz(
            given_degree(self._automaton) or 1, 1, lie_order=lie_order, slack=slack
        )
        with failures_as(_refuse), open_refuter(self._automaton, self._options) as refuter:
            try:
                synthesis = self._synthesis(refuter)
                bilinear = synthesis.bilinear(boxed=True)
            except TooLarge as reason:
                raise dcopt.InputError(f"the BMI would be too large: {reason}") from None
        self.bmi, self.coefficients = bilinear.problem.bmi, range(synthesis.encoding.unknowns)
        self._start, self._barriers = bilinear.start(0.0), synthesis.encoding.barriers
        self._constants = bilinear.start(1.0) - self._start

    def start(self, multiplier: float = -0.1) -> Floats:
        """A start for `dcopt.solve` with a constant multiplier, in units of the flow's own rate."""
        return self._start + multiplier * np.nan_to_num(self._constants)

    def barrier(self, point: ArrayLike) -> dict[str, Any]:
        """Each mode's B at a point of the BMI, in SymPy, as it is: neither rounded nor checked."""
        values, symbols = list(map(exactly, self._point(point))), symbols_of(self._system)
        return {
            self._automaton.modes[mode].name: polynomial_expression(
                -combination([values[k] for k in own.unknowns], own.span.basis), symbols
            ).evalf()
            for mode, own in self._barriers.items()
        }

    def certify(self, point: ArrayLike, *, time_limit: float = 60.0) -> Result:
        """Round the barrier at a point of the BMI, and put it through the exact checker."""
        Options(time_limit=time_limit)
        call, values = Call(self._system, time_limit), self._point(point)
        with call.within_limit(), open_refuter(self._automaton, self._options) as refuter:
            synthesis = self._synthesis(refuter)
            if found := synthesis.certified(synthesis.bilinear(boxed=True), values):
                conclude(call, Finding(refuter, [synthesis.encoding.reachable.plus(found)]))
        return call.finished(
            f"the point could not be checked: {call.stop}"
            if call.stop
            else "the point holds no barrier that could be proved"
        )

    def _synthesis(self, refuter: Refuter) -> Synthesis:
        reachable, budget = Reachable.nothing(self._automaton), Budget(solve=np.inf, smt=10.0)
        pieces = reachable.unsafe_pieces()
        return Synthesis(Encoding(refuter, reachable, pieces, self._ansatz, {}, budget), budget)

    def _point(self, point: ArrayLike) -> Floats:
        try:
            array = np.asarray(point, dtype=float)
        except (TypeError, ValueError, OverflowError):
            array = np.empty(0)
        if array.shape != (self.bmi.size,) or not np.isfinite(array).all():
            raise dcopt.InputError(f"a point of this BMI has {self.bmi.size} finite numbers")
        return array


def _refuse(reason: str) -> None:
    raise dcopt.InputError(f"cannot build the BMI: {reason}")
