"""A proof's invariant in the user's own terms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from flint import fmpq

from dcopt_bc.kernel.argument import Case
from dcopt_bc.kernel.automaton import Atom, Automaton, Cell, Region, mover
from dcopt_bc.kernel.clock import with_clock
from dcopt_bc.kernel.elementary.sides import faces
from dcopt_bc.kernel.reading.regions import comparison, intersection, union

if TYPE_CHECKING:
    from dcopt_bc.abstraction.variants import Variant


class ShownInvariant(NamedTuple):
    """A set for each mode of `automaton`, which is the problem with what else the sets speak of."""

    automaton: Automaton
    regions: tuple[Region, ...]


def invariant_of(
    problem: Automaton, cases: Sequence[Case], variant: "Variant | None"
) -> ShownInvariant:
    count = len(problem.modes)
    if variant is None:
        return ShownInvariant(problem, tuple(_region(_claimed(cases, m)) for m in range(count)))
    shown, slices, states = (
        variant.abstracted.problem,
        variant.abstraction.slices,
        variant.abstracted.states,
    )
    clock, spans = len(problem.variables), list[Cell]([()])
    if slices:
        shown, states = (
            with_clock(shown, [(fmpq(0), slices[-1][1])]),
            [*(k + (k >= clock) for k in states), clock],
        )
        time = shown.ring.gen(clock)
        spans = [(Atom(time - start, ">="), Atom(end - time, ">=")) for start, end in slices]
    back, box = (
        mover(dict(enumerate(states)), shown.ring.nvars()),
        faces(shown, variant.abstraction.box),
    )
    regions = (
        _region(
            [
                (*span, *box, *(Atom(back(atom.polynomial), atom.relation) for atom in cell))
                for number, span in enumerate(spans)
                for cell in _claimed(cases, mode + number * count)
            ]
        )
        for mode in range(count)
    )
    return ShownInvariant(shown, tuple(regions))


def _claimed(cases: Sequence[Case], mode: int) -> list[Cell]:
    claims = ([each[mode] for each in case.invariants if mode in each] for case in cases)
    return [tuple(atom for claim in own for atom in claim.atoms) for own in claims]


def _region(cells: Sequence[Cell]) -> Region:
    return union(intersection(comparison(a.polynomial, a.relation) for a in c) for c in cells)
