"""Collects the candidates that are invariant, each of which then helps to prove more."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from dcopt_bc.algebra.work import Budget
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial, Relation
from dcopt_bc.kernel.errors import LimitError
from dcopt_bc.kernel.terms import key_of, variables_of
from dcopt_bc.lemmas.influence import affecting_unsafe
from dcopt_bc.lemmas.invariance import establish
from dcopt_bc.lemmas.periods import entry_facts, since_entry
from dcopt_bc.lemmas.reachable import Piece, Reachable
from dcopt_bc.lemmas.refuter import Refuter
from dcopt_bc.lemmas.together import kept_together
from dcopt_bc.search.candidates import Candidates

logger = logging.getLogger(__name__)

_ROUNDS, _RETRIED = 5, 6
# Besides hints, only planes are tried together, and no more than so many for each variable.
_PLANES_EACH = 4
_STRONGEST_FIRST: list[tuple[int, Relation]]
_STRONGEST_FIRST = [(1, "=="), (1, ">"), (1, ">="), (-1, ">"), (-1, ">=")]


def with_parameters(refuter: Refuter, reachable: Reachable, budget: Budget) -> Reachable:
    """Add what the initial set says about variables that never change."""
    modes, states = reachable.automaton.modes, range(len(reachable.automaton.variables))
    fixed = {i for i in states if all(mode.flow[i].is_zero() for mode in modes)}
    for mode, cell in reachable.starts[:1]:
        for atom in modes[mode].initial[cell]:
            if variables_of(atom.polynomial) <= fixed:
                found = establish(
                    refuter, reachable, dict.fromkeys(range(len(modes)), atom), budget
                )
                reachable = reachable.plus(found) if found else reachable
    return reachable


class AlgebraicSearch:
    """`states` holds simulated states of each mode, which rule most candidates out at once."""

    def __init__(
        self,
        refuter: Refuter,
        reachable: Reachable,
        pieces: Sequence[Piece],
        states: Mapping[int, Floats],
        budget: Budget,
    ) -> None:
        self._refuter, self._reachable = refuter, reachable
        self._states, self._budget = states, budget
        self._modes = range(len(reachable.automaton.modes))
        self._groups = [[*self._modes], *([mode] for mode in self._modes if len(self._modes) > 1)]
        self._wanted = self._coupled_to(pieces)
        units = ((mode, refuter.frame.y_at(own)) for mode, own in states.items())
        self._units = {mode: y[np.abs(y).max(axis=1, initial=0.0) < 20] for mode, y in units}

    def run(self) -> Reachable:
        """The set with every invariant that was found, until none is left or safety follows."""
        with suppress(LimitError):
            self._collect()
        return self._reachable

    def hinted(self) -> Reachable:
        """The set with every hint that could be proved, alone or with the others."""
        hints, before = self._reachable.automaton.hints, -1
        with suppress(LimitError):
            while before < (count := len(self._reachable.invariants)) and not self._budget.is_spent:
                before = count
                self._claim_entry_facts()
                for atom in hints:
                    self._claim_anywhere(atom)
                if len(self._reachable.invariants) == before:
                    self._claim_together(_sides(hints))
        return self._reachable

    def _claim_entry_facts(self) -> None:
        for mode in self._modes:
            for fact in entry_facts(self._reachable.automaton, mode):
                self._claim({mode: fact})

    def _claim_anywhere(self, atom: Atom) -> None:
        """In all modes, or at least at each entry into them, or else in single ones."""
        if not self._claim(dict.fromkeys(self._modes, atom)) and not self._claim_at_entries(atom):
            for group in self._groups[1:]:
                self._claim(dict.fromkeys(group, atom))

    def _claim_at_entries(self, atom: Atom) -> bool:
        atoms = {mode: since_entry(self._reachable.automaton, mode, atom) for mode in self._modes}
        return any(own != atom for own in atoms.values()) and self._claim(atoms)

    def _collect(self) -> None:
        pool: list[Polynomial] | None = None
        self._claim_entry_facts()
        for _ in range(_ROUNDS):
            before = len(self._reachable.invariants)
            for mode in self._modes:
                if not len(self._states.get(mode, ())):
                    self._claim({mode: Atom(self._refuter.ring.constant(-1), ">=")})
            source, pool = self._fresh() if pool is None else pool, []
            for polynomial in source:
                if self._budget.is_spent:
                    return
                if not self._is_wanted(variables_of(polynomial)):
                    continue
                if not self._try(polynomial):
                    pool.append(polynomial)
                    continue
                self._retry(pool, polynomial)
                pieces = self._reachable.open_pieces(self._refuter, self._briefly())
                if not pieces:
                    return
                self._wanted = self._coupled_to(pieces)
            is_stuck = len(self._reachable.invariants) == before
            has_more = is_stuck and self._claim_together(self._planes(pool))
            if has_more and not self._reachable.open_pieces(self._refuter, self._briefly()):
                return
            added = self._reachable.invariants[before:]
            if not added:
                break
            # An equality changes the flow, and with it the candidates.
            if any(claim.atom.relation == "==" for each in added for claim in each.values()):
                pool = None

    def _retry(self, pool: list[Polynomial], proved: Polynomial) -> None:
        """Try again the first few of the pool whose derivative a new invariant speaks of."""
        modes, known = self._reachable.automaton.modes, variables_of(proved)
        for polynomial in pool[:_RETRIED]:
            rates = variables_of(*(mode.derivative(polynomial) for mode in modes))
            is_open = polynomial in pool and not self._budget.is_spent
            if is_open and known <= rates and self._try(polynomial):
                pool.remove(polynomial)
                self._retry(pool, polynomial)

    def _coupled_to(self, pieces: Sequence[Piece]) -> set[int]:
        """A search with Z3 is the thorough one, and looks at more variables."""
        return affecting_unsafe(self._reachable.automaton, pieces, both_ways=self._budget.smt > 0)

    def _is_wanted(self, variables: set[int]) -> bool:
        return not self._wanted.isdisjoint(variables)

    def _fresh(self) -> Iterator[Polynomial]:
        seen, states = set(), len(self._reachable.automaton.variables)
        for mode in self._modes:
            found = Candidates(self._refuter, self._reachable, mode, self._states, self._is_wanted)
            for polynomial in chain((a.polynomial for a in self._reachable.automaton.hints), found):
                if 0 <= max(variables_of(polynomial), default=-1) < states:
                    monic = polynomial / polynomial.leading_coefficient()
                    if (key := key_of(monic)) not in seen:
                        seen.add(key)
                        yield monic

    def _try(self, polynomial: Polynomial) -> bool:
        """Add the strongest claim on this polynomial's sign: for all modes, or else for single ones."""
        for group, allowed in zip(self._groups, self._allowed_signs(polynomial), strict=True):
            for sign, relation in _STRONGEST_FIRST:
                if allowed[sign] and (relation != "==" or allowed[-1]):
                    atoms = dict.fromkeys(group, Atom(sign * polynomial, relation))
                    if self._is_known(atoms):
                        return False
                    if self._claim(atoms):
                        return True
                    if group is self._groups[0] and self._claim_at_entries(atoms[0]):
                        return True
        return False

    def _allowed_signs(self, polynomial: Polynomial) -> list[dict[int, bool]]:
        """For each group of modes, the signs that the simulated states leave possible."""
        numeric = NumericCell((Atom(polynomial, ">="),), self._refuter.frame)
        distances = {mode: numeric.distances(points)[:, 0] for mode, points in self._units.items()}
        # Simulation drifts, most of all off an unstable surface, so a few states may disagree.
        tolerated = 0.3 if self._budget.smt else 0.02
        seen = (np.concatenate([distances.get(m, np.empty(0)) for m in g]) for g in self._groups)
        return [
            {s: not d.size or bool(np.mean(s * d < -1e-4) <= tolerated) for s in (1, -1)}
            for d in seen
        ]

    def _planes(self, pool: Sequence[Polynomial]) -> list[Polynomial]:
        automaton = self._reachable.automaton
        # The pool lacks the variables that an equality has removed.
        axes = automaton.ring.gens()[: len(automaton.variables)]
        planes = [x - self._refuter.origin[k] for k, x in enumerate(axes) if k in self._wanted]
        planes += sorted((p for p in pool if p.total_degree() == 1), key=len)
        signed = (s * p for p in planes for s, may in self._allowed_signs(p)[0].items() if may)
        return [*_sides(automaton.hints), *islice(signed, _PLANES_EACH * len(automaton.variables))]

    def _claim_together(self, candidates: Sequence[Polynomial]) -> bool:
        distinct = dict.fromkeys(Atom(p / abs(p.leading_coefficient()), ">=") for p in candidates)
        new = [a.polynomial for a in distinct if not self._is_known(dict.fromkeys(self._modes, a))]
        if found := kept_together(self._refuter, self._reachable, new, self._briefly()):
            self._reachable = self._reachable.plus(found)
        return bool(found)

    def _is_known(self, atoms: Mapping[int, Atom]) -> bool:
        return all(self._reachable.implies(self._refuter, *item) for item in atoms.items())

    def _claim(self, atoms: Mapping[int, Atom]) -> bool:
        budget, too_hard = self._briefly(), self._refuter.too_hard
        key = self._reachable.starts, *((mode, atom.key) for mode, atom in atoms.items())
        if too_hard.get(key, -1.0) >= budget.smt or self._is_known(atoms):
            return False
        found = establish(self._refuter, self._reachable, atoms, budget)
        if not found and 0 < budget.smt <= budget.used and not self._budget.is_spent:
            too_hard[key] = budget.smt
        if found:
            logger.debug("invariant: %s", {mode: atom.key for mode, atom in atoms.items()})
            self._reachable = self._reachable.plus(found)
        return bool(found)

    def _briefly(self) -> Budget:
        """The budget for one candidate, so that a hard one cannot use up that of the rest."""
        return self._budget.part(10 * self._budget.solve + 3 * self._budget.smt)


def _sides(atoms: Cell) -> list[Polynomial]:
    """Polynomials that are not negative where the atoms hold."""
    return [s * a.polynomial for a in atoms for s in (1, -1)[: 1 + (a.relation == "==")]]
