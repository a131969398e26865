"""A hybrid automaton in exact arithmetic. Each use of an elementary function is a variable too."""

import copyreg
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain
from math import prod
from typing import Literal, TypeAlias

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.limits import composed, product
from dcopt_bc.kernel.terms import Powers, key_of, sparse_terms, summed

Polynomial: TypeAlias = fmpq_mpoly
Ring: TypeAlias = fmpq_mpoly_ctx
Command: TypeAlias = Literal["prove", "bound", "synthesize", "region"]
Relation: TypeAlias = Literal[">=", ">", "=="]


def ring_of(size: int) -> Ring:
    """The polynomials in `size` variables. Users' names stay out of FLINT, which needs ASCII."""
    return fmpq_mpoly_ctx.get(("v", size), "degrevlex")


def mover(places: Mapping[int, int], size: int) -> Callable[[Polynomial], Polynomial]:
    """The map into a ring of this size that gives each variable its new place, or else puts 0."""
    ring = ring_of(size)

    @cache
    def mapping(count: int) -> dict[str | int, str | int]:
        return {old: new for old, new in places.items() if old < count}

    def moved(polynomial: Polynomial) -> Polynomial:
        count = polynomial.context().nvars()
        # Within one ring, FLINT would ignore the mapping.
        apart = polynomial.project_to_context(ring_of(size + 1)) if count == size else polynomial
        return apart.project_to_context(ring, mapping(count))

    return moved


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
    """A location with one polynomial of `flow` for each state variable.

    `applied` lists, by their variables, the applications that must be defined while a run is here.
    """

    name: str
    flow: tuple[Polynomial, ...]
    initial: Region
    unsafe: Region
    domain: Region
    applied: tuple[int, ...] = ()

    def derivative(self, polynomial: Polynomial) -> Polynomial:
        """The Lie derivative along the flow, of a polynomial in the state variables alone."""
        degrees = zip(polynomial.degrees(), self.flow, strict=False)
        parts = (
            product(polynomial.derivative(index), rate)
            for index, (degree, rate) in enumerate(degrees)
            if degree > 0
        )
        return summed(parts, polynomial.context())


@dataclass(frozen=True)
class Transition:
    """A jump between modes, given by index, with each state variable's new value in `reset`.

    In discrete time no flow moves, and each mode has one that `is_step`. That is its update, which
    takes one unit of time and may have disturbances.
    """

    source: int
    target: int
    guard: Region
    reset: tuple[Polynomial, ...]
    is_step: bool = False


@dataclass(frozen=True)
class Disturbance:
    """Any measurable signal between `lower` and `upper`.

    Bounds that are not rational are in `exact`, and are rounded outwards here. Its `role` may be
    "input" or "free input" instead, or a law of noise with its `parameters`.
    """

    name: str
    lower: fmpq
    upper: fmpq
    exact: tuple[Polynomial, ...] = ()
    role: str = "disturbance"
    parameters: tuple[fmpq, ...] = ()


@dataclass(frozen=True)
class Application:
    """The elementary function of this name, of a polynomial in earlier variables of the ring."""

    function: str
    argument: Polynomial
    text: str = ""


@dataclass(frozen=True)
class Template:
    """The barriers `fixed + Σ a_k · free[k]`, for any numbers a_k."""

    fixed: Polynomial
    free: tuple[Polynomial, ...]


@dataclass(frozen=True)
class Automaton:
    """A safety problem, about runs up to the time `horizon` if that is given.

    Its ring has the state variables, the disturbances, and then either `applications` or `linked`
    variables. Of a linked one, only what the domain says is known.

    `barrier` is the form that the user asks for: a degree, a template, or None for any. `hints` are
    what the user expects to be invariant. Both only guide the search.

    `asks` is the command that it is for. `diffusion` has a row for each state variable, or none.
    """

    variables: tuple[str, ...]
    modes: tuple[Mode, ...]
    transitions: tuple[Transition, ...] = ()
    disturbances: tuple[Disturbance, ...] = ()
    barrier: int | Template | None = None
    hints: Cell = ()
    applications: tuple[Application, ...] = ()
    linked: tuple[str, ...] = ()
    horizon: Polynomial | None = None
    asks: Command = "prove"
    diffusion: tuple[tuple[Polynomial, ...], ...] = ()
    equilibrium: tuple[fmpq, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each variable of the ring."""
        signals = (disturbance.name for disturbance in self.disturbances)
        return *self.variables, *signals, *(each.text for each in self.applications), *self.linked

    @property
    def base(self) -> int:
        """The number of state variables and disturbances, of which all else is a function."""
        return len(self.variables) + len(self.disturbances)

    @property
    def ring(self) -> Ring:
        """The ring that holds every polynomial of this problem."""
        return ring_of(self.base + len(self.applications) + len(self.linked))

    @property
    def is_plain(self) -> bool:
        """Whether it is polynomial, and about all time."""
        return not self.applications and self.horizon is None

    @cached_property
    def is_discrete(self) -> bool:
        return any(jump.is_step for jump in self.transitions)

    @property
    def noise(self) -> list[int]:
        """The variables of the ring that are noise."""
        return [k for k, d in enumerate(self.disturbances, len(self.variables)) if d.parameters]

    @property
    def inputs(self) -> list[int]:
        """The variables of the ring that are inputs."""
        return [
            k for k, d in enumerate(self.disturbances, len(self.variables)) if "input" in d.role
        ]

    def step(self, mode: int) -> Transition:
        return next(jump for jump in self.transitions if jump.is_step and jump.source == mode)

    def changes(self, mode: int) -> tuple[Polynomial, ...]:
        """Of each state variable: in one step, or for each unit of time."""
        if not self.is_discrete:
            return self.modes[mode].flow
        return tuple(
            new - x for new, x in zip(self.step(mode).reset, self.ring.gens(), strict=False)
        )

    def guard_of(self, transition: Transition) -> Region:
        """With the bounds of the disturbances, for a step."""
        bounds = self.disturbance_bounds() if transition.is_step else ()
        return tuple(cell + bounds for cell in transition.guard)

    @property
    def has_state_alone(self) -> bool:
        """Whether its ring has no other variable, so that the flow is a function of the state."""
        return self.ring.nvars() == len(self.variables)

    def is_about_state(self, polynomial: Polynomial) -> bool:
        """Whether it has the state variables alone."""
        return max(polynomial.degrees()[len(self.variables) :], default=0) <= 0

    def polynomials_of(self, index: int) -> Iterator[Polynomial]:
        """Those of this mode, and of the transitions that leave it."""
        mode, jumps = self.modes[index], [t for t in self.transitions if t.source == index]
        yield from chain(mode.flow, *(jump.reset for jump in jumps))
        cells = chain(mode.initial, mode.unsafe, mode.domain, *(jump.guard for jump in jumps))
        yield from (atom.polynomial for cell in cells for atom in cell)

    def after(self, transition: Transition, polynomial: Polynomial) -> Polynomial:
        """The value of `polynomial` after the jump, in terms of the state before it."""
        return composed(polynomial, transition.reset + self.ring.gens()[len(self.variables) :])

    def before(self, transition: Transition, cell: Cell) -> Cell:
        """The states from which the jump lands in `cell`, less its atoms about more than the state."""
        own = (atom for atom in cell if self.is_about_state(atom.polynomial))
        return tuple(Atom(self.after(transition, atom.polynomial), atom.relation) for atom in own)

    def mapped(self, image: Callable[[Polynomial], Polynomial]) -> "Automaton":
        """The automaton with the image of each of its polynomials."""

        def each(polynomials: Iterable[Polynomial]) -> tuple[Polynomial, ...]:
            return tuple(map(image, in_time(polynomials)))

        def cells(region: Region) -> Region:
            return tuple(tuple(Atom(image(a.polynomial), a.relation) for a in c) for c in region)

        barrier = self.barrier
        if isinstance(barrier, Template):
            barrier = Template(image(barrier.fixed), each(barrier.free))
        return replace(
            self,
            modes=tuple(
                Mode(
                    m.name,
                    each(m.flow),
                    cells(m.initial),
                    cells(m.unsafe),
                    cells(m.domain),
                    m.applied,
                )
                for m in self.modes
            ),
            transitions=tuple(
                replace(t, guard=cells(t.guard), reset=each(t.reset)) for t in self.transitions
            ),
            disturbances=tuple(replace(d, exact=each(d.exact)) for d in self.disturbances),
            barrier=barrier,
            hints=cells((self.hints,))[0],
            applications=tuple(replace(a, argument=image(a.argument)) for a in self.applications),
            horizon=None if self.horizon is None else image(self.horizon),
            diffusion=tuple(map(each, self.diffusion)),
        )

    def moved(self, places: Mapping[int, int], size: int) -> "Automaton":
        """The automaton in a ring of this size, with each variable in its new place, or else 0."""
        moved = self.mapped(mover(places, size))
        modes = (
            replace(m, applied=tuple(sorted(places[k] for k in m.applied if k in places)))
            for m in moved.modes
        )
        return replace(moved, modes=tuple(modes))

    def disturbance_bounds(self) -> Cell:
        """The atoms d − lower >= 0 and upper − d >= 0, for each that is no input and no noise."""
        return self._disturbance_bounds

    @cached_property
    def _disturbance_bounds(self) -> Cell:
        signals = self.ring.gens()[len(self.variables) : self.base]
        return tuple(
            Atom(side, ">=")
            for signal, bounds in zip(signals, self.disturbances, strict=True)
            if bounds.role == "disturbance"
            for side in (signal - bounds.lower, bounds.upper - signal)
        )
