"""The parts of an argument. Nothing in them is trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flint import fmpq

from dcopt_bc.kernel.automaton import Atom, Automaton, Cell, Polynomial, ring_of
from dcopt_bc.kernel.elementary.ranges import Interval
from dcopt_bc.kernel.sweeps.sweep import Sweep


class Rejected(Exception):
    """An argument or a run does not prove its claim. The message says where it fails."""


@dataclass(frozen=True)
class Squares:
    """bᵀ·gram·b, times the product of the cell's atoms with these indices."""

    atoms: tuple[int, ...]
    basis: tuple[Polynomial, ...]
    gram: tuple[tuple[fmpq, ...], ...]


@dataclass(frozen=True)
class Identity:
    """weight · Π strict atoms + Σ squares + Σ multiplier · equality atom = 0.

    At a point of the cell, the left side would be positive. So the cell is empty.
    """

    weight: fmpq
    strict: tuple[int, ...]
    squares: tuple[Squares, ...] = ()
    multipliers: tuple[tuple[int, Polynomial], ...] = ()


Proof = Identity | None
"""None leaves the cell to Z3."""


@dataclass(frozen=True)
class Comparison:
    """The flow keeps p's sign because p' >= cofactor · p."""

    cofactor: Polynomial


@dataclass(frozen=True)
class LieOrder:
    """The flow keeps p >= 0 because, where p = 0, its first nonzero Lie derivative is positive.

    Either that is one of the first `order`, or `closure` writes the next one in terms of them.
    """

    order: int
    closure: tuple[Polynomial, ...] | None = None


@dataclass(frozen=True)
class Term:
    """`weight` times the product of a claim's members with these indices."""

    weight: Polynomial
    members: tuple[int, ...]


@dataclass(frozen=True)
class VectorComparison:
    """The flow keeps p and its `companions` from 0 up, together. Those are the members, p first.

    Each member's derivative is at least the sum of its row's terms. A term that lacks that member
    has a weight that is not negative.
    """

    companions: tuple[Polynomial, ...]
    rows: tuple[tuple[Term, ...], ...]


Rule = Comparison | LieOrder | VectorComparison


@dataclass(frozen=True)
class Claim:
    """In one mode, `atom` holds, with its rule's companions, and the `fence` stays positive."""

    atom: Atom
    rule: Rule
    fence: tuple[Polynomial, ...] = ()

    @property
    def atoms(self) -> Cell:
        companions = self.rule.companions if isinstance(self.rule, VectorComparison) else ()
        return self.atom, *(Atom(q, ">=") for q in companions), *(Atom(f, ">") for f in self.fence)


Invariant = Mapping[int, Claim]
"""Claims by the index of their mode. Nothing is claimed of the other modes."""


@dataclass(frozen=True)
class Case:
    """Invariants of the runs from some initial cells, each given as (mode, cell) by index."""

    starts: tuple[tuple[int, int], ...]
    invariants: tuple[Invariant, ...]
    proofs: Mapping[str, Proof] = field(default_factory=dict)


@dataclass(frozen=True)
class Treatment:
    """What stands for the application `term`, whose argument stays in `interval`.

    Polynomials are in its argument and its value.

    Attributes:
        kind: "enclosed" by `polynomial` within `remainder`. Or a variable that meets `facts`: one of
            the state if it is "recast", and a free one if it is "linked" or, for `abs`, "split".
        margin: How far runs keep from where the term is undefined.
    """

    term: str
    kind: str
    interval: Interval
    polynomial: Polynomial = field(default_factory=lambda: ring_of(2).constant(0))
    remainder: fmpq = field(default_factory=fmpq)
    facts: Cell = ()
    margin: fmpq | None = None


@dataclass(frozen=True)
class Abstraction:
    """How a polynomial problem about all time is made from the given one.

    Attributes:
        box: Bounds on state variables, which no run may break.
        errors: By the place of a state, a bound on what all remainders together add to its flow.
        slices: Of the time up to the horizon. Without them, the horizon is left out.
    """

    terms: tuple[Treatment, ...] = ()
    box: Mapping[int, Interval] = field(default_factory=dict)
    errors: Mapping[int, fmpq] = field(default_factory=dict)
    slices: tuple[tuple[fmpq, fmpq], ...] = ()


@dataclass(frozen=True)
class Chance:
    """A barrier for each of the `times`, and a straight line between those. One alone lasts for ever."""

    probability: fmpq
    times: tuple[fmpq, ...]
    barriers: tuple[Polynomial, ...]


@dataclass(frozen=True)
class Basin:
    """The states of the domain and the box where `polynomial` is not negative.

    For an equilibrium, `attraction` has a core that is positive round it, and a descent into that.
    """

    polynomial: Polynomial
    box: Mapping[int, Interval] = field(default_factory=dict)
    attraction: tuple[Polynomial, ...] = ()


@dataclass(frozen=True)
class Argument:
    """A problem with a `sweep`, or with cases that cover its initial set or that of its abstraction.

    `sides` has the proofs that an abstraction or a sweep needs beside its own. With a `controller`,
    all this is about the closed loop. A `claim` of a chance or a region has all its proofs in `sides`.
    """

    automaton: Automaton
    cases: tuple[Case, ...] = ()
    abstraction: Abstraction | None = None
    sweep: Sweep | None = None
    sides: Mapping[str, Proof] = field(default_factory=dict)
    controller: tuple[Polynomial, ...] = ()
    claim: Chance | Basin | None = None

    @property
    def proofs(self) -> list[Proof]:
        return [*(p for case in self.cases for p in case.proofs.values()), *self.sides.values()]
