"""Tries briefly to show that no run leaves the domain."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from dcopt_bc.algebra.monomials import variables_in
from dcopt_bc.algebra.work import Budget
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.kernel.argument import Argument, Identity, Rejected
from dcopt_bc.kernel.automaton import Cell
from dcopt_bc.kernel.check import stays_in_domain
from dcopt_bc.kernel.domain import ways_out
from dcopt_bc.kernel.errors import LimitError
from dcopt_bc.lemmas.refuter import Refuter
from dcopt_bc.sos.bases import TooLarge
from dcopt_bc.sos.constraint import SosConstraint
from dcopt_bc.sos.generators import PreparedCell
from dcopt_bc.sos.lemma import lemma_from
from dcopt_bc.sos.margin import Normalization
from dcopt_bc.sos.program import SosProgram

# This only adds to a proof that stands, and must not keep the user waiting for it.
_WORK, _MOST_CELLS, _ROUNDS = 0.3, 200, 5


def is_domain_kept(refuter: Refuter, argument: Argument) -> bool:
    """Whether the kernel accepts identities for every way out of the domain."""

    def identity_for(cell: Cell) -> Identity | None:
        lemma = refuter.lemma_for(cell, smt=False)
        return lemma.proof_for(cell) if lemma else None

    with suppress(Rejected, LimitError):
        every = (cell for case in argument.cases for cell in ways_out(argument.automaton, case))
        cells, budget = list(islice(every, _MOST_CELLS + 1)), Budget(_WORK, solve=_WORK / 5)
        if len(cells) > _MOST_CELLS or any(
            budget.is_spent or _has_plain_point(refuter, c) for c in cells
        ):
            return False
        _refute_at_once(refuter, [cell for cell in cells if identity_for(cell) is None], budget)
        return refuter.refute_all(cells, budget) and stays_in_domain(argument, identity_for)
    return False


def _has_plain_point(refuter: Refuter, cell: Cell) -> bool:
    numeric = NumericCell(cell, refuter.frame_for(cell))
    return len(numeric.sample(refuter.random, 16, first=True, rounds=_ROUNDS)) > 0


def _refute_at_once(refuter: Refuter, cells: Sequence[Cell], budget: Budget) -> None:
    """One program for many small cells costs little more than one for each."""
    conditions = [
        SosConstraint(
            PreparedCell(cell, refuter.frame_for(cell), variables_in([cell]), keep_strict=True),
            {},
            also_cover=[atom.polynomial for atom in cell],
        )
        for cell in cells
    ]
    with suppress(TooLarge):
        program = SosProgram(conditions, 0, Normalization(), 1, refuter.size_limit(budget))
        if cells and (exact := program.solve_exactly(refuter.engine, budget).exact):
            refuter.remember(lemma_from(part, program.face, exact) for part in program.system.parts)
