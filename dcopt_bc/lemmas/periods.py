"""What holds all through a mode because it held at entry, as under a sampled controller.

Where each entry restarts a clock and the flow has a polynomial solution, any fact about the state
at entry can be said of the state now and the clock. In that form the flow conserves it.
"""

from collections.abc import Iterator

from dcopt_bc.kernel.automaton import Atom, Automaton
from dcopt_bc.kernel.limits import product
from dcopt_bc.kernel.terms import variables_of

_HIGHEST_ORDER = 5


def entry_facts(automaton: Automaton, mode: int) -> Iterator[Atom]:
    """What the first way into the mode assigns and tests, where its flow conserves that."""
    own, clock = automaton.modes[mode], _clock(automaton, mode)
    jump = next((each for each in automaton.transitions if each.target == mode), None)
    if jump is None or own.initial:
        return
    pairs = list(zip(automaton.ring.gens(), jump.reset, strict=False))
    changed = {index for index, (x, value) in enumerate(pairs) if x != value}
    facts = [Atom(pairs[k][0] - pairs[k][1], "==") for k in sorted(changed)]
    facts = [a for a in facts if len(variables_of(a.polynomial) & changed) == 1]
    tests = jump.guard[0] if len(jump.guard) == 1 else ()
    facts += (atom for atom in tests if changed.isdisjoint(variables_of(atom.polynomial)))
    if clock is not None:
        yield Atom(automaton.ring.gen(clock), ">=")
    for fact in (since_entry(automaton, mode, each) for each in facts):
        p = fact.polynomial
        if automaton.is_about_state(p) and not p.is_constant() and own.derivative(p).is_zero():
            yield fact


def since_entry(automaton: Automaton, mode: int, atom: Atom) -> Atom:
    """That the atom held at entry. It is the atom itself where that cannot be said."""
    if (index := _clock(automaton, mode)) is None:
        return atom
    clock, derivative = automaton.ring.gen(index), automaton.modes[mode].derivative
    total, rate, factor = atom.polynomial, atom.polynomial, clock**0
    for order in range(1, _HIGHEST_ORDER + 1):
        rate, factor = derivative(rate), -factor * clock / order
        if rate.is_zero():
            return Atom(total, atom.relation)
        if not automaton.is_about_state(rate):
            break
        total = total + product(factor, rate)
    return atom


def _clock(automaton: Automaton, mode: int) -> int | None:
    own, jumps = automaton.modes[mode], [t for t in automaton.transitions if t.target == mode]
    if own.initial or not jumps:
        return None
    running = (index for index, rate in enumerate(own.flow) if rate.is_one())
    return next((k for k in running if all(jump.reset[k].is_zero() for jump in jumps)), None)
