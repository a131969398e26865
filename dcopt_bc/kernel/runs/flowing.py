"""Follows one flow, and shows that it stays in the domain between its ends."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from flint import arb, arb_mat, arb_poly, fmpq

from dcopt_bc.kernel.argument import Rejected
from dcopt_bc.kernel.automaton import Atom, Mode, Polynomial
from dcopt_bc.kernel.cutoff import require_time
from dcopt_bc.kernel.runs.balls import Functions, column, gradients, identity, values_on
from dcopt_bc.kernel.runs.enclosure import Enclosure
from dcopt_bc.kernel.runs.integrator import Integrator, Step
from dcopt_bc.kernel.runs.run import Flow
from dcopt_bc.kernel.runs.state import State
from dcopt_bc.kernel.runs.zeros import Zeros

Watcher = Callable[[int, Step, Integrator], None]
"""Is told the mode and each step, and may raise an exception to end the check."""

_HIGHEST_CONTACT, _MOST_PIECES, _NEWTON_STEPS = 6, 600, 30
# An odd ratio, so that the end of a piece is not the very moment of a crossing.
_SPLIT = fmpq(4817, 10007)


class Passage:
    """One `Flow` from a state. `others` are the polynomials that may matter if they vanish."""

    def __init__(
        self,
        mode: Mode,
        state: State,
        move: Flow,
        others: Sequence[Polynomial],
        digits: int,
    ) -> None:
        signal = dict[str | int, fmpq](enumerate(move.disturbance, len(mode.flow)))
        self._mode = replace(mode, flow=tuple(f.subs(signal) for f in mode.flow))
        self._state, self._move = state, move
        self._integrator = Integrator(self._mode.flow, digits)
        self._zeros, clock = state.zeros.along(self._mode, others)
        self._at_end, self._gap = self._zeros, None
        if move.until is not None:
            if not abs(value := state.value(move.until)) > 0:
                raise Rejected("`until` is not shown to differ from 0 at first")
            self._gap = Atom(move.until if value > 0 else -move.until, ">")
            self._at_end = self._zeros.plus(move.until)
        elif clock is not None:
            self._at_end = self._zeros.plus(clock - move.duration)
        self._exact = {a: self._zeros.value(a.polynomial) for cell in mode.domain for a in cell}
        self._functions: dict[tuple[Atom, int], Functions] = {}
        self._step: Step
        self._curves: dict[tuple[Atom, int], arb_poly] = {}

    def end(self, watch: Watcher) -> State:
        """The state after the flow."""
        state, elapsed = self._state, fmpq(0)
        for step in self._integrator.steps(state.enclosure, self._move.duration):
            watch(state.mode, step, self._integrator)
            self._step, self._curves = step, {}
            if (window := self._swept(elapsed)) is not None:
                time = state.time + elapsed + window * self._step.length
                return State(
                    time, state.mode, self._on_surface(window), self._at_end, state.current
                )
            elapsed += self._step.length
        if self._gap is not None:
            raise Rejected("`until` does not reach 0 within the duration")
        return State(
            state.time + elapsed, state.mode, self._step.at(arb(1)), self._at_end, state.current
        )

    def _swept(self, elapsed: fmpq) -> arb | None:
        """Cover the step with pieces in the domain. Where it has the crossing, a ball around that."""
        pending, gap = [(fmpq(0), fmpq(1))], self._gap
        is_last = gap is None and elapsed + self._step.length == self._move.duration
        for _ in range(_MOST_PIECES):
            require_time()
            low, high = pending.pop()
            piece = arb(low).union(arb(high))
            is_short = gap is None or self._values(gap, 0, piece) > 0
            crosses = gap is not None and not is_short and self._crosses(gap, piece, arb(high))
            ends = elapsed == low == 0, crosses or (is_last and high == 1)
            is_inside = any(all(self._holds(a, piece, *ends) for a in c) for c in self._mode.domain)
            if is_inside and gap is not None and crosses:
                return self._narrowed(gap, piece)
            if not (is_inside and is_short):
                middle = low + (high - low) * _SPLIT
                pending += [(middle, high), (low, middle)]
            elif not pending:
                return None
        time = float(self._state.time + elapsed + low * self._step.length)
        claim = "cross `until` at an angle" if is_inside else "stay in the domain"
        raise Rejected(f"the run is not shown to {claim} near t = {time:.9g}")

    def _crosses(self, gap: Atom, piece: arb, end: arb) -> bool:
        return bool(self._values(gap, 0, end) < 0 and self._values(gap, 1, piece) < 0)

    def _holds(self, atom: Atom, piece: arb, is_first: bool, is_last: bool) -> bool:
        """Whether the atom holds on the piece, leaving out the flow's own two ends."""
        if (exact := self._exact[atom]) is not None:
            return atom.holds_for(exact)
        if atom.relation == "==":
            return False
        if self._values(atom, 0, piece) > 0:
            return True
        # From a zero, a polynomial has the sign of its first derivative that does not vanish there.
        if is_first and self._values(atom, self._contact(atom, self._state.zeros), piece) > 0:
            return True
        order = self._contact(atom, self._at_end) if is_last else 0
        return bool(self._values(atom, order, piece) * (-1) ** order > 0)

    def _contact(self, atom: Atom, zeros: Zeros) -> int:
        """How many of the atom's derivatives, from the 0th on, are known to vanish."""
        order, derivative = 0, atom.polynomial
        while order < _HIGHEST_CONTACT and derivative in zeros:
            order, derivative = order + 1, self._mode.derivative(derivative)
        return order

    def _values(self, atom: Atom, order: int, piece: arb) -> arb:
        """A ball around the atom's Lie derivative of this order, on a piece of the step."""
        if (key := (atom, order)) not in self._functions:
            derivative = atom.polynomial
            for _ in range(order):
                derivative = self._mode.derivative(derivative)
            self._functions[key] = Functions([derivative])
        if key not in self._curves:
            length = self._integrator.order * 3 // 2
            [self._curves[key]] = self._functions[key].along(self._step.tube, length)
        return values_on(self._curves[key], piece)

    def _narrowed(self, gap: Atom, window: arb) -> arb:
        """A narrower ball around the crossing, by the interval Newton method."""
        for _ in range(_NEWTON_STEPS):
            middle, rates = window.mid(), self._values(gap, 1, window) * self._step.length
            closer = window.intersection(middle - self._values(gap, 0, middle) / rates)
            # Curves say nothing outside the step.
            if not (closer.rad() < window.rad() and 0 <= closer.mid() <= 1):
                break
            window = closer
        return window

    def _on_surface(self, window: arb) -> Enclosure:
        """The state at the crossing: that at the window's middle, slid along the flow to the surface."""
        assert self._gap is not None
        gap, near = self._gap.polynomial, self._step.at(window.mid())
        box = [curve(window).union(x) for curve, x in zip(self._step.tube, near.box, strict=True)]
        velocity = column(self._integrator.flow.at(box))
        normal = column(gradients([gap], range(len(box))).at(box)).transpose()
        slide = velocity / (normal * velocity)[0, 0]
        image = column(near.centre) - slide * Functions([gap]).at(near.centre)[0]
        slopes: arb_mat = identity(len(box)) - slide * normal
        return near.mapped(image.entries(), slopes)
