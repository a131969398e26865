"""Encloses the flow of a set over one slice of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

from flint import arb, arb_mat, fmpq

from dcopt_bc.kernel.argument import Rejected
from dcopt_bc.kernel.automaton import Mode
from dcopt_bc.kernel.runs.balls import PLUS_MINUS, TINY, column, require_time_for_products
from dcopt_bc.kernel.sweeps.forms import Forms, Space, View
from dcopt_bc.kernel.sweeps.zonotope import Zonotope

_GUESSES, _ROOM = 6, 1.2


@dataclass(frozen=True)
class Slice:
    """All through it, y′ is in matrix·y + `push`, and y within `loose` of a chord from first to last."""

    first: Zonotope
    last: Zonotope
    loose: arb_mat
    matrix: arb_mat
    push: arb_mat

    @cached_property
    def box(self) -> arb_mat:
        return either(self.first.box, self.last.box) + self.loose

    @cached_property
    def velocity(self) -> arb_mat:
        return self.along(self.matrix) + self.push

    def along(self, rows: arb_mat) -> arb_mat:
        return either(self.first.along(rows), self.last.along(rows)) + rows * self.loose

    def rates(self, rows: arb_mat) -> arb_mat:
        """Balls round the derivatives in time of these linear functions."""
        return self.along(rows * self.matrix) + rows * self.push


class Stepper:
    """The flow of one mode."""

    def __init__(self, space: Space, mode: Mode) -> None:
        self._space, zero = space, space.problem.ring.constant(0)
        rates = [mode.flow[index] for index in space.variables]
        self.forms = Forms(space, rates + [zero] * (space.size - len(rates)))
        count, radii = len(space.problem.disturbances), space.signals.entries()[len(rates) : -1]
        self.inputs = arb_mat(space.size, count)
        for number, ball in enumerate(radii):
            self.inputs[len(rates) + number, number] = ball.rad()
        self._known: dict[fmpq, tuple[arb_mat, arb_mat, arb_mat]] = {}

    def step(self, start: Zonotope, length: fmpq, before: Slice | None = None) -> Slice:
        """The slice `before` only helps to guess the velocity."""
        h, signals = arb(length), self._space.signals
        matrix, error = self._linearized(start, h, before)
        if self.forms.rows is None or length not in self._known:
            require_time_for_products(matrix.nrows(), count=40)
            self._known = {length: ((matrix * h).exp(), growth(matrix, h), matrix * matrix)}
        flow, gain, square = self._known[length]
        push, inputs = error + matrix * signals, flow * self.inputs - self.inputs
        # An input acts as its mean over the slice does, but for a term of second order.
        drift = gain * (error * h + square * signals * (h * h / 4))
        last = start.mapped(flow).plus(drift, *[inputs] * bool(inputs.ncols()))
        loose = gain * (push * h + start.along(square) * (h * h / 8)) * PLUS_MINUS
        return Slice(start, last, loose, matrix, push) if _is_finite(loose) else _too_long()

    def _linearized(self, start: Zonotope, h: arb, before: Slice | None) -> tuple[arb_mat, arb_mat]:
        """Valid on start + [0, h]·guess, which no run leaves if it has velocities inside the guess."""
        space, times = self._space, arb(0).union(h)
        if self.forms.rows is not None:
            return self.forms.rows, arb_mat(space.size, 1)
        guess = arb_mat(space.size, 1)
        if before is not None:
            guess = before.velocity + before.matrix * (before.velocity * (-h / 2).union(1.5 * h))
        for _ in range(_GUESSES):
            guess = column(b.mid() + (_ROOM * b.rad() + TINY) * PLUS_MINUS for b in guess.entries())
            tube = start.plus(space.signals + guess * times)
            matrix, error = self.forms.over(View(space, tube))
            if not _is_finite(found := tube.along(matrix) + error):
                break
            if all(map(arb.contains_interior, guess.entries(), found.entries())):
                return matrix, error
            guess = found
        return _too_long()


def growth(matrix: arb_mat, h: arb) -> arb_mat:
    """Bounds on the entries of exp(s·matrix), for all s from 0 to h."""
    size = matrix.nrows()
    rates = arb_mat(size, size, [entry.abs_upper() for entry in matrix.entries()])
    for k in range(size):
        rates[k, k] = max(matrix[k, k].upper(), arb(0))
    return (rates * h).exp()


def either(first: arb_mat, second: arb_mat) -> arb_mat:
    return column(map(arb.union, first.entries(), second.entries()))


def _is_finite(balls: arb_mat) -> bool:
    return all(ball.abs_upper() < 1e200 for ball in balls.entries())


def _too_long() -> NoReturn:
    raise Rejected("a slice is too long, or its set too wide, to be enclosed")
