"""The modes of a problem as a sweep sees them, and the sets with which it enters them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from flint import arb, fmpq

from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.elementary.definedness import is_reset
from dcopt_bc.kernel.elementary.functions import Root, function_named
from dcopt_bc.kernel.elementary.ranges import Box, Interval, hull, narrowed
from dcopt_bc.kernel.elementary.sides import certain, faces, partial_applications
from dcopt_bc.kernel.sweeps.forms import Forms, Space
from dcopt_bc.kernel.sweeps.stepping import Stepper
from dcopt_bc.kernel.sweeps.zonotope import Zonotope
from dcopt_bc.kernel.terms import variables_of

# A coordinate gives up its ties to the others for a box that is this much narrower.
_NARROWER = 0.7


@dataclass(frozen=True)
class Entry:
    """States of a mode, at `time` or later. They are in `zonotope` and in `box`, and meet `facts`.

    A run has been at the same state, at the same time, in each mode of `seen`.
    """

    mode: int
    zonotope: Zonotope
    box: Box
    facts: Cell = ()
    time: fmpq = field(default_factory=fmpq)
    seen: frozenset[int] = frozenset()


class Place:
    """One mode. Its cells have only the atoms about followed variables.

    Attributes:
        unsafe: With the cells in which a root is undefined.
        guards: For each transition and cell of its guard, the states that can take it.
        tested: The polynomials of all those cells, the `flat` ones first. They are affine.
        edges: Those, by place and sign, that are outside the domain where they are positive.
    """

    def __init__(self, space: Space, index: int) -> None:
        problem, mode = space.problem, space.problem.modes[index]
        self.space, self.index, self.stepper = space, index, Stepper(space, mode)
        self.still = {k for k in space.variables if mode.flow[k].is_zero()}
        self.domain = [space.followed(certain(problem, cell)) for cell in mode.domain]
        self.partial = sorted(partial_applications(problem).intersection(mode.applied))
        own = (problem.applications[k - problem.base] for k in self.partial)
        roots = (each for each in own if isinstance(function_named(each.function), Root))
        self.unsafe = [
            *map(space.followed, mode.unsafe),
            *((Atom(-r.argument, ">"),) for r in roots),
        ]
        self.guards: dict[tuple[int, int], Cell] = {}
        for number, jump in enumerate(problem.transitions):
            if jump.source == index and not (jump.target == index and self.keeps(number)):
                domain = problem.modes[jump.target].domain
                landing = problem.before(jump, domain[0]) if len(domain) == 1 else ()
                for cell, guard in enumerate(jump.guard):
                    self.guards[number, cell] = space.followed(guard + landing)
        cells = [*self.domain, *self.unsafe, *self.guards.values()]
        atoms = dict.fromkeys(Atom(atom.polynomial, ">=") for cell in cells for atom in cell)
        flat = [atom.polynomial for atom in atoms if self.is_flat(atom.polynomial)]
        curved = [atom.polynomial for atom in atoms if not self.is_flat(atom.polynomial)]
        self.tested, self.flat, self.curved = (
            flat + curved,
            Forms(space, flat),
            Forms(space, curved),
        )
        places = {Atom(polynomial, ">="): place for place, polynomial in enumerate(self.tested)}
        self._places = {atom: places[Atom(atom.polynomial, ">=")] for c in cells for atom in c}
        self.edges = {
            (self._places[atom], sign)
            for cell in self.domain
            for atom in cell
            for sign in (-1, 1)[: 1 + (atom.relation == "==")]
        }

    def is_flat(self, polynomial: Polynomial) -> bool:
        return Forms(self.space, [polynomial]).rows is not None

    def keeps(self, number: int) -> bool:
        """Whether this transition changes no variable at all."""
        problem = self.space.problem
        jump = problem.transitions[number]
        return not any(is_reset(problem, jump, k) for k in range(len(problem.variables)))

    def misses(self, cell: Cell, values: list[arb]) -> bool:
        """True only if no point meets the cell at which the tested polynomials have these values."""
        for atom in cell:
            place = self._places[atom]
            if place < len(values) and (
                values[place] < 0 or (atom.relation == "==" and values[place] > 0)
            ):
                return True
        return False

    def part(self, box: Box, cell: Cell) -> Box | None:
        """A box round the points of `box` in the domain and the cell. None if there are none."""
        applications = self.space.problem.applications
        boxes = filter(None, (narrowed(box, inside + cell, applications) for inside in self.domain))
        return list(map(hull, zip(*boxes, strict=True))) or None

    def cut(self, entry: Entry, cell: Cell = ()) -> Entry | None:
        """The entry's states that are in the domain and the cell. None if there are none."""
        if (box := self.part(entry.box, entry.facts + cell)) is None:
            return None
        return replace(entry, zonotope=tightened(self.space, entry.zonotope, box), box=box)

    def entered(self, box: Mapping[int, Interval], facts: Cell, time: fmpq) -> Entry | None:
        """The states within these bounds that meet the facts and the domain."""
        space, problem = self.space, self.space.problem
        # Atoms about other variables can bound the followed ones too.
        cells = (certain(problem, cell) + facts for cell in problem.modes[self.index].domain)
        own = (narrowed(space.whole, faces(problem, box) + c, problem.applications) for c in cells)
        if not (found := list(map(hull, zip(*filter(None, own), strict=True)))):
            return None
        found = [each if k in space.places else space.whole[k] for k, each in enumerate(found)]
        return Entry(self.index, space.zonotope(found), found, space.followed(facts), time)

    def lasting(self, facts: Cell) -> Cell:
        """Those that no flow in this mode changes."""
        return tuple(atom for atom in facts if variables_of(atom.polynomial) <= self.still)


def tightened(space: Space, zonotope: Zonotope, box: Box) -> Zonotope:
    """A set round the points that are in both."""
    pairs = zip(space.zonotope(box).centre.entries(), zonotope.box.entries(), strict=True)
    rows = {k: new for k, (new, old) in enumerate(pairs) if new.rad() < _NARROWER * old.rad()}
    return zonotope.with_rows(rows) if rows else zonotope
