"""Decides whether an argument proves its problem safe."""

from collections.abc import Callable, Iterable

from dcopt_bc.kernel.argument import Argument, Identity, Rejected
from dcopt_bc.kernel.automaton import Automaton, Cell, Polynomial, Region
from dcopt_bc.kernel.domain import ways_out
from dcopt_bc.kernel.identities import check_identity
from dcopt_bc.kernel.obligations import obligations


def check_argument(argument: Argument, is_empty: Callable[[Cell], bool]) -> None:
    """Raise `Rejected` unless the problem is safe. `is_empty` decides cells that have no identity."""
    automaton = argument.automaton
    starts = {(m, c) for m, mode in enumerate(automaton.modes) for c in range(len(mode.initial))}
    if {start for case in argument.cases for start in case.starts} != starts:
        raise Rejected("the cases do not cover the initial set")
    for number, case in enumerate(argument.cases):
        unused = set(case.proofs)
        for name, cell in obligations(automaton, case):
            try:
                if name not in case.proofs:
                    raise Rejected("there is no proof")
                if (identity := case.proofs[name]) is not None:
                    check_identity(identity, cell, automaton.ring)
                elif not is_empty(cell):
                    raise Rejected("Z3 did not show the cell to be empty")
            except Rejected as reason:
                raise Rejected(f"case {number}, {name}: {reason}") from None
            unused.discard(name)
        if unused:
            raise Rejected(f"case {number}: `{min(unused):.80}` is no obligation of this problem")


def stays_in_domain(argument: Argument, identity_for: Callable[[Cell], Identity | None]) -> bool:
    """Whether identities show that the runs of a checked argument cannot leave the domain."""
    for case in argument.cases:
        for cell in ways_out(argument.automaton, case):
            if (identity := identity_for(cell)) is None:
                return False
            check_identity(identity, cell, argument.automaton.ring)
    return True


def is_same_problem(first: Automaton, second: Automaton) -> bool:
    """Whether two problems differ at most in labels, barrier form, and the order of conditions."""
    return _essence(first) == _essence(second)


def _essence(automaton: Automaton) -> tuple[object, ...]:
    def texts(polynomials: Iterable[Polynomial]) -> tuple[str, ...]:
        return tuple(map(str, polynomials))

    def cells(region: Region) -> frozenset[frozenset[object]]:
        return frozenset(map(frozenset, region))

    names = [mode.name for mode in automaton.modes]
    modes = {
        (mode.name, texts(mode.flow), cells(mode.initial), cells(mode.unsafe), cells(mode.domain))
        for mode in automaton.modes
    }
    jumps = {
        (names[jump.source], names[jump.target], cells(jump.guard), texts(jump.reset))
        for jump in automaton.transitions
    }
    return automaton.variables, automaton.disturbances, modes, jumps
