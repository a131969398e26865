"""A hybrid automaton with polynomial data, in exact arithmetic."""

import copyreg
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Literal, TypeAlias

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.limits import composed, product
from dcopt_bc.kernel.terms import Powers, key_of, sparse_terms, summed

Polynomial: TypeAlias = fmpq_mpoly
Ring: TypeAlias = fmpq_mpoly_ctx
Relation: TypeAlias = Literal[">=", ">", "=="]


def ring_of(size: int) -> Ring:
    """The polynomials in `size` variables. Users' names stay out of FLINT, which needs ASCII."""
    return fmpq_mpoly_ctx.get(("v", size), "degrevlex")


def _polynomial(size: int, terms: list[tuple[Powers, fmpq]]) -> Polynomial:
    ring = ring_of(size)
    return summed(
        (prod((ring.gen(k) ** p for k, p in own), start=ring.constant(c)) for own, c in terms), ring
    )


# FLINT's polynomials cannot be pickled on their own, and problems must travel to workers.
copyreg.pickle(fmpq_mpoly, lambda p: (_polynomial, (p.context().nvars(), list(sparse_terms(p)))))


@dataclass(frozen=True)
class Atom:
    """The condition `polynomial RELATION 0`."""

    polynomial: Polynomial
    relation: Relation

    @cached_property
    def key(self) -> str:
        """A text that is the same for equal atoms."""
        return f"{key_of(self.polynomial)} {self.relation}"

    def __hash__(self) -> int:
        return hash(self.key)

    def holds_for(self, value: fmpq) -> bool:
        """Whether the atom holds where its polynomial has this value."""
        return {">=": value >= 0, ">": value > 0, "==": value == 0}[self.relation]

    def negations(self) -> tuple["Atom", ...]:
        """Atoms of which one holds exactly where this one does not."""
        if self.relation == "==":
            return Atom(-self.polynomial, ">"), Atom(self.polynomial, ">")
        return (Atom(-self.polynomial, ">" if self.relation == ">=" else ">="),)


Cell: TypeAlias = tuple[Atom, ...]
"""The points where all the atoms hold."""

Region: TypeAlias = tuple[Cell, ...]
"""A union of cells."""

NOWHERE: Region = ()
EVERYWHERE: Region = ((),)


def holds_at(cell: Cell, point: Sequence[fmpq]) -> bool:
    """Whether the rational point is in the cell."""
    return all(atom.holds_for(atom.polynomial(*point)) for atom in in_time(cell))


@dataclass(frozen=True)
class Mode:
    """A location with one polynomial of `flow` for each state variable."""

    name: str
    flow: tuple[Polynomial, ...]
    initial: Region
    unsafe: Region
    domain: Region

    def derivative(self, polynomial: Polynomial) -> Polynomial:
        """The Lie derivative of `polynomial` along the flow."""
        degrees = zip(polynomial.degrees(), self.flow, strict=False)
        parts = (
            product(polynomial.derivative(index), rate)
            for index, (degree, rate) in enumerate(degrees)
            if degree > 0
        )
        return summed(parts, polynomial.context())


@dataclass(frozen=True)
class Transition:
    """A jump between modes, given by index, with each state variable's new value in `reset`."""

    source: int
    target: int
    guard: Region
    reset: tuple[Polynomial, ...]


@dataclass(frozen=True)
class Disturbance:
    """Any measurable signal between `lower` and `upper`. It may occur in flows only."""

    name: str
    lower: fmpq
    upper: fmpq


@dataclass(frozen=True)
class Template:
    """The barriers `fixed + Σ a_k · free[k]`, for any numbers a_k."""

    fixed: Polynomial
    free: tuple[Polynomial, ...]


@dataclass(frozen=True)
class Automaton:
    """A safety problem. Its polynomials are in the state variables, then the disturbances.

    `barrier` is the form that the user asks for: a degree, a template, or None for any. `hints` are
    what the user expects to be invariant. Both only guide the search.
    """

    variables: tuple[str, ...]
    modes: tuple[Mode, ...]
    transitions: tuple[Transition, ...] = ()
    disturbances: tuple[Disturbance, ...] = ()
    barrier: int | Template | None = None
    hints: Cell = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each variable of the ring."""
        return self.variables + tuple(disturbance.name for disturbance in self.disturbances)

    @property
    def ring(self) -> Ring:
        """The ring that holds every polynomial of this problem."""
        return ring_of(len(self.variables) + len(self.disturbances))

    def after(self, transition: Transition, polynomial: Polynomial) -> Polynomial:
        """The value of `polynomial` after the jump, in terms of the state before it."""
        return composed(polynomial, transition.reset + self.ring.gens()[len(self.variables) :])

    def before(self, transition: Transition, cell: Cell) -> Cell:
        """The states from which the jump lands in `cell`."""
        return tuple(Atom(self.after(transition, atom.polynomial), atom.relation) for atom in cell)

    def disturbance_bounds(self) -> Cell:
        """The atoms d − lower >= 0 and upper − d >= 0, for each disturbance in turn."""
        return self._disturbance_bounds

    @cached_property
    def _disturbance_bounds(self) -> Cell:
        signals = self.ring.gens()[len(self.variables) :]
        return tuple(
            Atom(side, ">=")
            for signal, bounds in zip(signals, self.disturbances, strict=True)
            for side in (signal - bounds.lower, bounds.upper - signal)
        )
