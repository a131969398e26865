"""A run that is claimed to end in the unsafe set, in exact numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flint import fmpq

from dcopt_bc.kernel.automaton import Automaton, Polynomial

USUAL_DIGITS, MOST_DIGITS = 13, 100


@dataclass(frozen=True)
class Start:
    """The initial state. The variables in `solved` move to a nearby zero of its polynomials."""

    mode: int
    state: tuple[fmpq, ...]
    solved: Mapping[int, Polynomial] = field(default_factory=dict)


@dataclass(frozen=True)
class Flow:
    """Flow under a constant disturbance for `duration`, or to the first zero of `until` within it."""

    duration: fmpq
    disturbance: tuple[fmpq, ...] = ()
    until: Polynomial | None = None


@dataclass(frozen=True)
class Jump:
    """Take the transition with this index."""

    transition: int


@dataclass(frozen=True)
class Update:
    """One step in discrete time."""

    disturbance: tuple[fmpq, ...] = ()


Move = Flow | Jump | Update


@dataclass(frozen=True)
class Run:
    """`digits` is how accurately to integrate. It can only decide whether the check succeeds."""

    automaton: Automaton
    start: Start
    moves: tuple[Move, ...] = ()
    digits: int = USUAL_DIGITS


class Moment(NamedTuple):
    """Where a run is at the start or after a move, in floating point, for people to read."""

    time: float
    mode: int
    state: list[float]
