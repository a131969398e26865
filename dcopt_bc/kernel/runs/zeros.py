"""Polynomials that are known to vanish at a state. Balls cannot show that a run is on a boundary."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from flint import fmpq

from dcopt_bc.kernel.automaton import Automaton, Mode, Polynomial, Transition
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.errors import LimitError
from dcopt_bc.kernel.limits import divided

_MOST_BITS = 2000


class Zeros:
    """Some polynomials that vanish, and with them their ideal."""

    def __init__(self, polynomials: Iterable[Polynomial] = ()) -> None:
        self.members: list[Polynomial] = []
        self._by_leader: dict[int, list[Polynomial]] = {}
        for polynomial in in_time(sorted(polynomials, key=lambda p: p.total_degree())):
            if not (rest := self.reduced(polynomial)).is_constant():
                self.members.append(rest)
                leader = next(k for k, power in enumerate(rest.monomial(0)) if power)
                self._by_leader.setdefault(leader, []).append(rest)

    def plus(self, *polynomials: Polynomial) -> "Zeros":
        return Zeros([*self.members, *polynomials])

    def reduced(self, polynomial: Polynomial) -> Polynomial:
        """A polynomial with the same value: what is left after dividing by the members."""
        before = None
        with suppress(LimitError):
            while before is None or polynomial != before:
                before = polynomial
                for variable in (k for k, degree in enumerate(before.degrees()) if degree > 0):
                    for member in self._by_leader.get(variable, ()):
                        polynomial = divided(polynomial, member)[1]
        return polynomial

    def value(self, polynomial: Polynomial) -> fmpq | None:
        """The polynomial's value, if that follows."""
        rest = self.reduced(polynomial)
        return rest.leading_coefficient() if rest.is_constant() else None

    def __contains__(self, polynomial: Polynomial) -> bool:
        return self.reduced(polynomial).is_zero()

    def along(self, mode: Mode, others: Sequence[Polynomial]) -> tuple["Zeros", Polynomial | None]:
        """Those that vanish all along the flow, and a polynomial that gives the time, if one does.

        Polynomials whose derivatives are in their own ideal obey a linear equation, and so stay 0.
        """
        rates = []
        for polynomial in (*self.members, *(p for p in others if p in self)):
            with suppress(LimitError):
                rates.append((polynomial, mode.derivative(polynomial)))
        while True:
            kept, count = Zeros(p for p, _ in rates), len(rates)
            rates = [(p, rate) for p, rate in rates if rate in kept]
            if len(rates) == count:
                break
        clocks = [
            (x - value) / speed
            for x, rate in zip(mode.flow[0].context().gens(), mode.flow, strict=False)
            if (speed := kept.value(rate)) and (value := self.value(x)) is not None
        ]
        return kept.plus(*(clock - clocks[0] for clock in clocks)), next(iter(clocks), None)

    def after(
        self, automaton: Automaton, jump: Transition, others: Sequence[Polynomial]
    ) -> "Zeros":
        """Those that vanish where the jump lands."""
        found = [
            x - value
            for x, reset in zip(automaton.ring.gens(), jump.reset, strict=False)
            # The digits of a map's exact state can double with each step.
            if (value := self.value(reset)) is not None
            and not (jump.is_step and value.height_bits() > _MOST_BITS)
        ]
        for polynomial in (*self.members, *others):
            with suppress(LimitError):
                found += [polynomial] * (automaton.after(jump, polynomial) in self)
        return Zeros(found)
