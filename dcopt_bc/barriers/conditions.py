"""The conditions on a barrier. Each says: polynomial − multiplier · p ≥ 0 on a cell, for p = −B.

A new kind of dynamics is a new subclass of `Condition`, listed in `KINDS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import comb
from operator import neg, pos
from typing import ClassVar, NamedTuple, Self

from flint import fmpq

from dcopt_bc.algebra.monomials import terms_of, up_to
from dcopt_bc.barriers.ansatz import ModeBarrier
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.terms import summed, variables_of
from dcopt_bc.lemmas.reachable import Piece, Reachable
from dcopt_bc.sos.bases import TooLarge
from dcopt_bc.sos.constraint import Linear

_MOST_COFACTOR_TERMS = 300
# As a step's cofactor, this stands for μ = 0.
FORGETFUL = -100.0


@dataclass(frozen=True)
class Cofactor:
    """v in p' ≥ v·p: any polynomial, in units of the mode's rate."""

    barrier: ModeBarrier
    is_signed: ClassVar[bool] = False

    def basis(self, extra_degree: int, order: int = 1) -> list[Polynomial]:
        """It makes v·p as high in degree as the Gram basis for the derivative of this order."""
        barrier, variables = self.barrier, self.barrier.variables
        own = int(barrier.span.basis[0].total_degree())
        growth = max((int(barrier.mode.flow[k].total_degree()) for k in variables), default=1) - 1
        top = own + order * max(growth, 0)
        degree = max(top + top % 2 - own + extra_degree, 0)
        if comb(len(variables) + degree, degree) > _MOST_COFACTOR_TERMS:
            raise TooLarge("a multiplier with too many coefficients")
        return [barrier.frame.monomial(m) for m in up_to(variables, degree)]

    def constant(self, cofactor: float, factor: float) -> float:
        return 0.0 if self.barrier.is_still else cofactor

    def guess(self, basis: Iterable[Polynomial]) -> list[float]:
        """The divergence, which is the cofactor of a surface within which the flow keeps volume."""
        barrier, frame = self.barrier, self.barrier.frame
        slopes = [barrier.mode.flow[k].derivative(k) for k in barrier.variables]
        terms = terms_of(
            frame.to_unit(summed(slopes, barrier.mode.flow[0].context())) / barrier.rate
        )
        return [float(terms.get(next(iter(terms_of(frame.to_unit(q)))), 0)) for q in basis]


@dataclass(frozen=True)
class Factor:
    """μ in p(next) ≥ μ·p: a number that is not negative, for the jump with this `number`.

    That of a step is in units of the mode's rate, as 1/rate plus a cofactor.
    """

    barrier: ModeBarrier
    number: int
    is_step: bool = False
    is_signed: ClassVar[bool] = True

    def constant(self, cofactor: float, factor: float) -> float:
        if not self.is_step:
            return factor
        return max(1 / float(self.barrier.rate) + cofactor, 0.0) if cofactor > FORGETFUL else 0.0

    def basis(self, extra_degree: int, order: int = 1) -> list[Polynomial]:
        return [self.barrier.span.basis[0] ** 0]

    def guess(self, basis: Iterable[Polynomial]) -> list[float]:
        return [self.constant(-0.1, 1.0)]


Multiplier = Cofactor | Factor


class Candidate(NamedTuple):
    """A solution: in each mode p = scale · claim, and the value of each multiplier."""

    claims: Mapping[int, Polynomial]
    scales: Mapping[int, fmpq]
    multipliers: Mapping[Multiplier, Polynomial]


@dataclass(frozen=True)
class Scope:
    """A barrier for each mode that a run can be in, which is to exclude the unsafe `pieces`."""

    reachable: Reachable
    pieces: Sequence[Piece]
    barriers: Mapping[int, ModeBarrier]


@dataclass(frozen=True, eq=False)
class Condition(ABC):
    """One condition on `barrier`, on the cell `known + own`. By default it asks for p < 0.

    Class attributes:
        advice: What may help where this condition is the one that fails.
        anchor: 1 or −1 if p at a point of the cell counts so in the normalisation.
        has_slack: Whether the necessary encoding loosens it.
    """

    scope: Scope
    barrier: ModeBarrier
    known: Cell
    own: Cell = ()

    name: ClassVar[str]
    advice: ClassVar[str] = "a higher degree, or sets that are further apart"
    anchor: ClassVar[int] = 0
    has_slack: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def each(cls, scope: Scope, barrier: ModeBarrier, inside: Cell) -> Iterator[Self]:
        """All conditions of this kind where a run is in the cell `inside` of the barrier's mode."""

    @property
    def cell(self) -> Cell:
        return self.known + self.own

    @property
    def variables(self) -> set[int]:
        """Those that the polynomial can hold."""
        return self.barrier.variables

    @property
    def multiplier(self) -> Multiplier | None:
        return None

    def polynomial(self) -> Linear:
        return self.barrier.linear(neg)

    def derivatives(self) -> Iterator[Linear]:
        """The polynomial's Lie derivatives in turn, if conditions of higher order apply."""
        yield from ()

    def obligation(self, candidate: Candidate) -> list[tuple[Atom, fmpq]]:
        """Atoms of the kernel's cell, with the weights that sum them to minus the left side."""
        index = self.barrier.index
        return [(Atom(candidate.claims[index], ">="), candidate.scales[index])]


class Initial(Condition):
    """p ≥ 0 on the initial set."""

    name, anchor = "initial", 1

    @classmethod
    def each(cls, scope: Scope, barrier: ModeBarrier, inside: Cell) -> Iterator[Self]:
        starts = (cell for mode, cell in scope.reachable.starts if mode == barrier.index)
        return (cls(scope, barrier, inside, barrier.mode.initial[cell]) for cell in starts)

    def polynomial(self) -> Linear:
        return self.barrier.linear(pos)

    def obligation(self, candidate: Candidate) -> list[tuple[Atom, fmpq]]:
        index = self.barrier.index
        return [(Atom(-candidate.claims[index], ">"), candidate.scales[index])]


class Unsafe(Condition):
    """p < 0 on the unsafe set."""

    name, anchor, has_slack = "unsafe", -1, False

    @classmethod
    def each(cls, scope: Scope, barrier: ModeBarrier, inside: Cell) -> Iterator[Self]:
        own = (cell for mode, cell in scope.pieces if mode == barrier.index)
        return (cls(scope, barrier, inside + barrier.inside_fence, cell) for cell in own)


class Flow(Condition):
    """p' ≥ v·p on the domain."""

    name, advice = "flow", "a higher degree, or a tighter domain"

    @classmethod
    def each(cls, scope: Scope, barrier: ModeBarrier, inside: Cell) -> Iterator[Self]:
        signals = scope.reachable.automaton.disturbance_bounds()
        if not barrier.is_still:
            yield cls(scope, barrier, inside + signals + barrier.inside_fence)

    @property
    def variables(self) -> set[int]:
        own = self.barrier.variables
        return own | variables_of(*(self.barrier.mode.flow[index] for index in own))

    @property
    def multiplier(self) -> Multiplier:
        return Cofactor(self.barrier)

    def polynomial(self) -> Linear:
        return self.barrier.derivative

    def derivatives(self) -> Iterator[Linear]:
        linear, barrier = self.polynomial(), self.barrier
        while True:
            linear = {z: barrier.mode.derivative(q) / barrier.rate for z, q in linear.items()}
            yield linear

    def obligation(self, candidate: Candidate) -> list[tuple[Atom, fmpq]]:
        barrier, p = self.barrier, candidate.claims[self.barrier.index]
        cofactor = candidate.multipliers[self.multiplier] * barrier.rate
        deficit = cofactor * p - barrier.mode.derivative(p)
        return [(Atom(deficit, ">"), candidate.scales[barrier.index] / barrier.rate)]


class Fence(Condition):
    """p < 0 wherever a run could meet the fence: by the flow, or by a jump that lands beyond it."""

    name, advice = "fence", "a bounded domain"

    @classmethod
    def each(cls, scope: Scope, barrier: ModeBarrier, inside: Cell) -> Iterator[Self]:
        automaton = scope.reachable.automaton
        closed = (*inside, *automaton.disturbance_bounds(), *(Atom(s, ">=") for s in barrier.fence))
        for side in barrier.fence:
            outwards = Atom(side, "=="), Atom(-barrier.mode.derivative(side), ">=")
            yield cls(scope, barrier, closed + outwards)
        has_fences = any(other.fence for other in scope.barriers.values())
        jumps = (jump for kind in (Jump, Step) for jump in kind.each(scope, barrier, inside))
        for jump in jumps if has_fences else ():
            for side in jump.target.fence:
                yield cls(scope, barrier, (*jump.known, Atom(jump.after(-side), ">=")), jump.own)


@dataclass(frozen=True, eq=False)
class Jump(Condition):
    """p after the transition with this `number` is at least μ·p before it."""

    number: int = 0

    name, advice = "jump", "tighter guards and domains, or a higher degree"

    @classmethod
    def each(cls, scope: Scope, barrier: ModeBarrier, inside: Cell) -> Iterator[Self]:
        automaton = scope.reachable.automaton
        for number, jump in enumerate(automaton.transitions):
            is_own = jump.source == barrier.index and jump.is_step == (cls is Step)
            if is_own and jump.target in scope.barriers:
                for guard, landing in product(
                    automaton.guard_of(jump), scope.reachable.cells(jump.target)
                ):
                    known = inside + barrier.inside_fence + automaton.before(jump, landing)
                    yield cls(scope, barrier, known, guard, number)

    @property
    def target(self) -> ModeBarrier:
        return self.scope.barriers[self.scope.reachable.automaton.transitions[self.number].target]

    @property
    def variables(self) -> set[int]:
        return set(range(len(self.barrier.mode.flow)))

    @property
    def multiplier(self) -> Multiplier:
        return Factor(self.barrier, self.number)

    def after(self, polynomial: Polynomial) -> Polynomial:
        automaton = self.scope.reachable.automaton
        return automaton.after(automaton.transitions[self.number], polynomial)

    def polynomial(self) -> Linear:
        return self.target.linear(self.after)

    def obligation(self, candidate: Candidate) -> list[tuple[Atom, fmpq]]:
        [(before, scale)], target = super().obligation(candidate), self.target.index
        factor = candidate.multipliers[self.multiplier].leading_coefficient()
        landing = Atom(self.after(-candidate.claims[target]), ">")
        return [(landing, candidate.scales[target]), (before, scale * factor)]


class Step(Jump):
    """The same for the update of a map. In units of its rate, a short step is as a flow is."""

    name, advice = "step", "a higher degree, or a tighter domain"

    @property
    def variables(self) -> set[int]:
        return self.barrier.variables | variables_of(*self.polynomial().values())

    @property
    def multiplier(self) -> Multiplier:
        return Factor(self.barrier, self.number, is_step=True)

    def polynomial(self) -> Linear:
        return {unknown: q / self.barrier.rate for unknown, q in super().polynomial().items()}

    def obligation(self, candidate: Candidate) -> list[tuple[Atom, fmpq]]:
        [(landing, scale), before], rate = super().obligation(candidate), self.barrier.rate
        return [(landing, scale / rate), before]


KINDS: tuple[type[Condition], ...] = (Initial, Unsafe, Flow, Fence, Jump, Step)
