"""Hands a sum-of-squares program to the engine, and makes its answer exact."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

import dcopt
from dcopt_bc.algebra.work import Budget, spent
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.kernel.cutoff import require_time, seconds_left
from dcopt_bc.sos.constraint import SosConstraint
from dcopt_bc.sos.faces import Face
from dcopt_bc.sos.margin import MarginProblem, Normalization
from dcopt_bc.sos.rounding import Rounder
from dcopt_bc.sos.system import CoefficientSystem, SizeLimit

# Below −BORDERLINE, λ means that there is no solution. Near zero, there may be one without interior.
BORDERLINE = 2e-7
_REDUCTIONS = 6

Pins = Callable[[Floats, float], Iterable[Mapping[int, fmpq]]]
"""Short values to try for the unknowns, given their values and the margin."""


class Engine:
    """dcopt with the user's options. It adds up the time spent in the back end."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        # The programs are scaled already, and the exact check makes the engine's proofs needless.
        self._options = {
            **options,
            "certify": False,
            "feasibility_tolerance": 1e-7,
            "newton": False,
        }
        self.backend_seconds = 0.0

    def solve(
        self,
        bmi: dcopt.BMI,
        work: float,
        budget: Budget,
        is_done: Callable[[dcopt.Iterate], bool] = lambda iterate: False,
        **options: Any,
    ) -> dcopt.Result:
        """Solve an LMI for `work`, or a BMI for that much in each step while the budget lasts."""

        def after_step(iterate: dcopt.Iterate) -> bool:
            spent(work)
            return is_done(iterate) or budget.is_spent

        spent(work * bmi.is_linear)
        require_time()
        left = seconds_left()
        result = dcopt.solve(
            bmi,
            time_limit=left if left < np.inf else None,
            callback=after_step,
            **self._options | options,
        )
        self.backend_seconds += result.backend_seconds
        if result.status is dcopt.Status.INTERRUPTED:
            raise KeyboardInterrupt
        require_time()
        return result


@dataclass(frozen=True)
class Outcome:
    """The first solve's λ and values, and the exact solution if one was reached."""

    margin: float = -np.inf
    values: Floats | None = None
    exact: list[fmpq] | None = None


class SosProgram:
    """Conditions on some unknowns, at one level of bases. Building it may raise `TooLarge`."""

    def __init__(
        self,
        conditions: Sequence[SosConstraint],
        unknowns: int,
        normalization: Normalization,
        level: int,
        limit: SizeLimit,
    ) -> None:
        self.system = CoefficientSystem(conditions, unknowns, level, limit)
        self.face = Face(self.system)
        self._normalization = normalization

    def margin_problem(
        self,
        cost: Mapping[int, float] | None = None,
        margin: float = 0.0,
        normalization: Normalization | None = None,
    ) -> MarginProblem:
        """The BMI on the current face. It maximises λ, or minimises a cost with λ at `margin`."""
        own = normalization or self._normalization
        return MarginProblem(self.system, self.face, own, cost or {}, margin)

    def solve_exactly(self, engine: Engine, budget: Budget, pins: Pins | None = None) -> Outcome:
        """Solve a program without products. Where it has no interior, reduce it to a face."""
        first = Outcome()
        for _ in range(_REDUCTIONS):
            weighted = list(self._normalization.weights) or slice(None)
            if budget.is_spent or not self.face.alive[weighted].any():
                break
            problem = self.margin_problem()
            point = engine.solve(problem.bmi, self.system.work, budget).point
            if point is None:
                break
            margin, values = float(point[-1]), problem.values(point)
            first = first if first.values is not None else Outcome(margin, values)
            if margin < -BORDERLINE:
                break
            choices = [{}] if pins is None else [*pins(values, margin), {}]
            if margin > 1e-9:
                rounder = Rounder(self.system, self.face)
                for pinned in choices:
                    if (exact := rounder.interior(values, margin, pinned)) is not None:
                        return Outcome(margin, values, exact)
            if self.face.drop_small(values, 1e-6):
                continue
            rounder = Rounder(self.system, self.face)
            for pinned in choices:
                if not budget.is_spent and (exact := rounder.boundary(values, pinned)) is not None:
                    return Outcome(margin, values, exact)
            if not self.face.drop_small(values, 1e-3):
                break
        return first

    def tightest(self, values: Floats) -> Any:
        """The label of the constraint that holds λ down: the one with most eigenvalues at λ."""
        spectra = [
            (part.condition.label, np.linalg.eigvalsh(values[matrix]))
            for part in self.system.parts
            for gram in part.grams
            if (matrix := self.face.variables(gram)).size
        ]
        least = min((spectrum[0] for _, spectrum in spectra), default=0.0)
        counts = Counter[Any]()
        for name, spectrum in spectra:
            counts[name] += int(np.sum(spectrum <= least + 1e-3 * abs(least) + 1e-9))
        return max(counts, key=counts.__getitem__, default=None)
