"""Proves the cells that an abstraction or a sweep needs beside its own."""

from collections.abc import Iterable

from dcopt_bc.algebra.work import Budget
from dcopt_bc.kernel.argument import Proof
from dcopt_bc.kernel.automaton import Cell
from dcopt_bc.lemmas.refuter import Refuter

_WORK = 2.0


def side_proofs(refuter: Refuter, sides: Iterable[tuple[str, Cell]]) -> dict[str, Proof] | None:
    """None unless each cell gets one."""
    cells = dict(sides)
    if not any(refuter.refute_all(cells.values(), Budget(_WORK, 0.2, smt)) for smt in (0.0, 0.2)):
        return None
    return known_proofs(refuter, cells.items())


def known_proofs(refuter: Refuter, cells: Iterable[tuple[str, Cell]]) -> dict[str, Proof]:
    """For each that has a lemma."""
    lemmas = ((name, cell, refuter.lemma_for(cell)) for name, cell in cells)
    return {name: lemma.proof_for(cell) for name, cell, lemma in lemmas if lemma}
