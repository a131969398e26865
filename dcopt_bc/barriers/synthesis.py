"""From an encoding's floating-point solutions to a barrier that is proved."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from flint import fmpq

from dcopt_bc.algebra.spans import combination
from dcopt_bc.algebra.work import Budget
from dcopt_bc.barriers.bilinear import BilinearProgram
from dcopt_bc.barriers.conditions import Candidate, Cofactor, Condition, Multiplier
from dcopt_bc.barriers.encoding import Encoding
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.kernel.argument import Claim, Comparison, Invariant
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.obligations import of_invariant
from dcopt_bc.lemmas.invariance import establish
from dcopt_bc.sos.lemma import lemma_from
from dcopt_bc.sos.program import BORDERLINE, Outcome, SosProgram

logger = logging.getLogger(__name__)

# A λ above minus this is a near miss.
NEAR = 1e-3
# A λ above this leaves room for rounding.
POSITIVE = 1e-9


@dataclass(frozen=True)
class Closest:
    """The best λ of a failed attempt, and the kind of condition that held it down."""

    margin: float = -np.inf
    condition: type[Condition] | None = None
    attempt: str = ""


class Synthesis:
    """The tools of a method. They may raise `TooLarge`."""

    def __init__(self, encoding: Encoding, budget: Budget) -> None:
        self.encoding, self.budget, self._refuter = encoding, budget, encoding.refuter
        self._best: tuple[Outcome, SosProgram] | None = None
        self._checked: set[str] = set()
        self.steps = 0

    def closest(self, attempt: str) -> Closest:
        if self._best is None or self._best[0].values is None:
            return Closest()
        return Closest(self._best[0].margin, self._best[1].tightest(self._best[0].values), attempt)

    def bilinear(self, *, boxed: bool = False) -> BilinearProgram:
        return BilinearProgram(self.encoding, self._refuter.size_limit(self.budget), boxed=boxed)

    def completed(self, bilinear: BilinearProgram, barrier: Floats) -> Floats | None:
        """The best point of the BMI with this barrier, which an LMI gives."""
        bmi, work = bilinear.problem.bmi, bilinear.program.system.work
        start = bilinear.start_at(barrier)
        point = self._refuter.engine.solve(
            bmi, work, self.budget, start=start, iteration_limit=0
        ).point
        if point is not None:
            logger.debug("%s: a fit has λ = %.2g", self.encoding.ansatz, point[-1])
            self.note(Outcome(point[-1], bilinear.problem.values(point)), bilinear.program)
        return point

    def finished(self, bilinear: BilinearProgram, point: Floats) -> Invariant | None:
        """As `certified`, for the end of a solve. Near a margin, it gets more work if need be."""
        self.note(Outcome(point[-1], bilinear.problem.values(point)), bilinear.program)
        if point[-1] > -BORDERLINE:
            self.renew()
        return self.certified(bilinear, point)

    def renew(self) -> None:
        """Give more work to a search that has come close."""
        if self.budget.left < self.budget.work / 2:
            self.budget = replace(self.budget)

    def note(self, outcome: Outcome, program: SosProgram) -> None:
        """Remember a solution if it is the closest so far."""
        if self._best is None or outcome.margin > self._best[0].margin:
            self._best = outcome, program

    def solved_for(
        self, multipliers: Mapping[Multiplier, Polynomial]
    ) -> tuple[Invariant | None, float]:
        """The barrier for fixed multipliers, which is an LMI, and its λ."""
        encoding, refuter = self.encoding, self._refuter
        program = SosProgram(
            encoding.constraints_for(multipliers),
            encoding.unknowns,
            encoding.normalization,
            encoding.ansatz.level,
            refuter.size_limit(self.budget),
        )
        outcome = program.solve_exactly(refuter.engine, self.budget, self._pins)
        logger.debug("%s: λ = %.3g", encoding.ansatz, outcome.margin)
        self.note(outcome, program)
        if outcome.exact is None or (scaled := self._claims(outcome.exact)) is None:
            return None, outcome.margin
        candidate = Candidate(*scaled, multipliers)
        refuter.remember(
            lemma_from(part, program.face, outcome.exact, condition.obligation(candidate))
            for condition, part in zip(encoding.conditions, program.system.parts, strict=True)
        )
        closed = {
            mode: Claim(
                Atom(candidate.claims[mode], ">="),
                Comparison(
                    multipliers[Cofactor(barrier)] * (0 if barrier.is_still else barrier.rate)
                ),
                barrier.fence,
            )
            for mode, barrier in encoding.barriers.items()
        }
        strict = {mode: replace(c, atom=Atom(c.atom.polynomial, ">")) for mode, c in closed.items()}
        return next(filter(self._is_proved, (closed, strict)), None), outcome.margin

    def certified(self, bilinear: BilinearProgram, point: Floats) -> Invariant | None:
        """The proved barrier near a point of the BMI, if there is one."""
        margin, size = point[-1], np.abs(point[: self.encoding.unknowns]).sum()
        if margin > POSITIVE:
            tolerances = [margin / size / 4, margin / size / 400]
        elif found := self._near_miss(point, margin):
            return found
        else:
            tolerances = [1e-2, 1e-4] * int(margin > -1e-4)
        for tolerance in tolerances:
            if found := self.solved_for(bilinear.multipliers(point, tolerance))[0]:
                return found
        return self._near_miss(point, margin)

    def best_near_miss(self) -> Invariant | None:
        """The closest solution so far, if it is a barrier after all."""
        return self._best and self._near_miss(self._best[0].values, self._best[0].margin)

    def checked(self, values: Floats) -> Invariant | None:
        """Check roundings of these coefficients against the definition, whatever λ says."""
        encoding, refuter = self.encoding, self._refuter
        size = np.abs(values[: encoding.unknowns]).max()
        fences = {mode: barrier.fence for mode, barrier in encoding.barriers.items()}
        for share, snap in ((2e-2, False), (1e-3, True), (1e-4, False)):
            scaled = self._claims([*self._short(values, share * size, snap).values()])
            if scaled is None or (key := str(scaled[0])) in self._checked:
                continue
            self._checked.add(key)
            for relation in (">=", ">"):
                atoms = {mode: Atom(p, relation) for mode, p in scaled[0].items()}
                claimed = {m: (a, *encoding.barriers[m].inside_fence) for m, a in atoms.items()}
                unsafe = list(self._unsafe_cells(claimed))
                if all(refuter.point_in(cell) is None for cell in unsafe):
                    found = establish(refuter, encoding.reachable, atoms, self.budget, fences)
                    if found and refuter.refute_all(unsafe, self.budget):
                        return found
        return None

    def _near_miss(self, values: Floats | None, margin: float) -> Invariant | None:
        """A barrier can be valid although its multiplier was wrong, most often a plane."""
        is_simple = self.encoding.ansatz.degree == 1 or self.encoding.unknowns <= 2
        is_promising = margin > -NEAR or is_simple or self.budget.smt
        return self.checked(values) if is_promising and values is not None else None

    def _is_proved(self, invariant: Invariant) -> bool:
        reachable = self.encoding.reachable
        own = of_invariant(reachable.automaton, reachable.starts, reachable.invariants, invariant)
        unsafe = self._unsafe_cells({mode: claim.atoms for mode, claim in invariant.items()})
        return self._refuter.refute_all(chain(unsafe, (cell for _, cell in own)), self.budget)

    def _unsafe_cells(self, claimed: Mapping[int, Cell]) -> Iterator[Cell]:
        for mode, unsafe in self.encoding.pieces:
            yield from self.encoding.reachable.cells(mode, claimed.get(mode, ()) + unsafe)

    def _claims(self, exact: list[fmpq]) -> tuple[dict[int, Polynomial], dict[int, fmpq]] | None:
        """Each mode's p, scaled to read well, and those scales. None if a template is not met."""
        claims, scales = {}, {}
        for mode, barrier in self.encoding.barriers.items():
            values = exact[barrier.unknowns.start : barrier.unknowns.stop]
            if not (scale := barrier.span.scale(values)) > 0:
                return None
            claims[mode], scales[mode] = combination(values, barrier.span.basis) / scale, scale
        return (claims, scales) if claims else None

    def _short(self, values: Floats, tolerance: float, snap: bool = False) -> dict[int, fmpq]:
        barriers = self.encoding.barriers.values()
        shortened = (b.span.shortened(values[b.unknowns], tolerance, snap) for b in barriers)
        return dict(enumerate(chain(*shortened)))

    def _pins(self, values: Floats, margin: float) -> Iterator[dict[int, fmpq]]:
        size = np.abs(values[: self.encoding.unknowns]).max()
        inside, on_edge = [2 * margin, margin / 3, margin / 30], [1e-3 * size, 1e-6 * size]
        return (self._short(values, each) for each in (inside if margin > 1e-7 else on_edge))
