"""A hybrid automaton with polynomial data, in exact arithmetic."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

Polynomial: TypeAlias = fmpq_mpoly
Ring: TypeAlias = fmpq_mpoly_ctx
Relation: TypeAlias = Literal[">=", ">", "=="]


def ring_of(size: int) -> Ring:
    """The polynomials in `size` variables. Users' names stay out of FLINT, which needs ASCII."""
    return fmpq_mpoly_ctx.get(("v", size), "degrevlex")


@dataclass(frozen=True)
class Atom:
    """The condition `polynomial RELATION 0`."""

    polynomial: Polynomial
    relation: Relation


Cell: TypeAlias = tuple[Atom, ...]
"""The points where all the atoms hold."""

Region: TypeAlias = tuple[Cell, ...]
"""A union of cells."""

NOWHERE: Region = ()
EVERYWHERE: Region = ((),)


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
        total = polynomial * 0
        for index, degree in enumerate(polynomial.degrees()[: len(self.flow)]):
            if degree > 0:
                total += polynomial.derivative(index) * self.flow[index]
        return total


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

    `barrier` is the form that the user asks for: a degree, a template, or None for any.
    """

    variables: tuple[str, ...]
    modes: tuple[Mode, ...]
    transitions: tuple[Transition, ...] = ()
    disturbances: tuple[Disturbance, ...] = ()
    barrier: int | Template | None = None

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
        return polynomial.compose(*transition.reset, *self.ring.gens()[len(self.variables) :])
