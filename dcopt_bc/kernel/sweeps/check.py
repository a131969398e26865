"""Decides whether a sweep proves its problem safe."""

from collections import deque
from collections.abc import Iterator

from flint import fmpq

from dcopt_bc.kernel.argument import Rejected
from dcopt_bc.kernel.automaton import Atom, Automaton
from dcopt_bc.kernel.clock import latest, require_no_gap
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.elementary.sides import Sides, certain, starts_outside, unsettled
from dcopt_bc.kernel.precision import precision
from dcopt_bc.kernel.sweeps.adjoint import Adjoint
from dcopt_bc.kernel.sweeps.flowpipe import Flowpipe, Moment
from dcopt_bc.kernel.sweeps.forms import Space
from dcopt_bc.kernel.sweeps.places import Entry, Place
from dcopt_bc.kernel.sweeps.sweep import Handover, Origin, Split, Stay, Sweep

BITS, ADJOINT_BITS = 64, 128
LEAST_ORDER = 4


class Places:
    """The modes of a problem, each prepared when it is first needed."""

    def __init__(self, problem: Automaton, variables: tuple[int, ...]) -> None:
        self.space, self.horizon = Space(problem, variables), latest(problem)
        self._places: dict[int, Place] = {}

    def __getitem__(self, mode: int) -> Place:
        if mode not in self._places:
            self._places[mode] = Place(self.space, mode)
        return self._places[mode]

    def first(self, origin: Origin) -> Entry | None:
        problem = self.space.problem
        facts = certain(problem, problem.modes[origin.mode].initial[origin.cell])
        return self[origin.mode].entered(origin.box, facts, fmpq(0))

    def halves(self, entry: Entry, variable: int, at: fmpq) -> tuple[Entry | None, Entry | None]:
        excess, place = self.space.problem.ring.gen(variable) - at, self[entry.mode]
        return place.cut(entry, (Atom(-excess, ">="),)), place.cut(entry, (Atom(excess, ">="),))

    def is_late(self, time: fmpq) -> bool:
        return self.horizon is not None and time > self.horizon

    def is_done(self, pipe: Flowpipe) -> bool:
        """Whether no run outlasts the flowpipe, or none changes any more."""
        last, is_still = pipe.moments[-1], len(pipe.place.still) == len(self.space.variables)
        is_due = self.horizon is not None and pipe.entry.time + last.end >= self.horizon
        # Time can pass where nothing moves, but a run gains nothing by it.
        return last.is_over or is_due or is_still


def sweep_sides(problem: Automaton, sweep: Sweep) -> Sides:
    """The cells that must be shown to be empty beside the sweep."""
    starts = [(m, c) for m, mode in enumerate(problem.modes) for c in range(len(mode.initial))]
    if sorted((origin.mode, origin.cell) for origin in sweep.origins) != starts:
        raise Rejected("the origins are not those of the initial set")
    for origin in sweep.origins:
        yield from unsettled(problem, starts_outside(problem, origin.mode, origin.cell, origin.box))


def check_sweep(problem: Automaton, sweep: Sweep) -> None:
    """Raise `Rejected` unless the problem is safe, provided that the sweep's sides are empty."""
    with precision(BITS):
        _Checker(problem, sweep).run()


class _Checker:
    def __init__(self, problem: Automaton, sweep: Sweep) -> None:
        self._places, self._sweep = Places(problem, sweep.variables), sweep
        self._pending, self._begun = deque[tuple[int, Entry | None]](), set[int]()

    def run(self) -> None:
        for origin in self._sweep.origins:
            self._hand(self._places.first(origin), origin.to)
        while self._pending:
            number, entry = self._pending.pop()
            try:
                if entry is not None:
                    self._stay(self._sweep.stays[number], entry)
            except Rejected as reason:
                raise Rejected(f"stay {number}: {reason}") from None

    def _hand(self, entry: Entry | None, to: Handover) -> None:
        if entry is None or self._places.is_late(entry.time):
            return
        if isinstance(to, Split):
            if to.variable not in self._sweep.variables:
                raise Rejected("only a followed variable can be split")
            below, above = self._places.halves(entry, to.variable, to.at)
            self._hand(below, to.below)
            self._hand(above, to.above)
            return
        if to is None or not 0 <= to < len(self._sweep.stays):
            raise Rejected("some states are handed to no stay")
        stay = self._sweep.stays[to]
        if stay.mode != entry.mode or (stay.box is None and to in self._begun):
            raise Rejected(f"stay {to} is of another mode, or has a set already")
        if stay.box is not None:
            own = (entry.box[k].meet(bounds) == entry.box[k] for k, bounds in stay.box.items())
            if entry.time < stay.time or not all(own):
                raise Rejected(f"some states are not shown to be within the claim of stay {to}")
        if to not in self._begun:
            self._begun.add(to)
            place = self._places[stay.mode]
            self._pending.append(
                (to, entry if stay.box is None else place.entered(stay.box, (), stay.time))
            )

    def _stay(self, stay: Stay, entry: Entry) -> None:
        require_no_gap([(each.start, each.end) for each in stay.slices])
        if stay.order < LEAST_ORDER or any(s.number < 1 or s.start == s.end for s in stay.slices):
            raise Rejected(f"it needs an order from {LEAST_ORDER} up, and slices of some length")
        if self._places.space.problem.is_discrete and stay.slices:
            raise Rejected("a map has no slices")
        pipe = Flowpipe(self._places[stay.mode], entry, stay.order)
        _require_safe(pipe.moments[0])
        if stay.adjoint:
            with precision(ADJOINT_BITS):
                return self._backwards(stay, pipe.place, entry)
        for length in _lengths(stay):
            if pipe.moments[-1].is_over:
                break
            pipe.add(moment := pipe.following(length))
            _require_safe(moment)
        self._exits(stay, pipe)
        if not self._places.is_done(pipe):
            if not stay.slices:
                raise Rejected("its slices end before its runs do")
            self._hand(pipe.remainder(), stay.then)
        return None

    def _exits(self, stay: Stay, pipe: Flowpipe) -> None:
        left = {(door, k) for k, moment in enumerate(pipe.moments) for door in moment.doors}
        for each in in_time(stay.exits):
            door, last = (each.jump, each.guard), min(each.last, len(pipe.moments) - 1)
            # A checker with narrower balls may find the door shut in some of these moments.
            for first, final in stretches(
                [k for k in range(each.first, last + 1) if (door, k) in left]
            ):
                left -= {(door, k) for k in range(first, final + 1)}
                landing = pipe.landing(door, first, final)
                self._hand(self._places[landing.mode].cut(landing), each.to)
        for (jump, _), k in sorted(left):
            raise Rejected(f"no exit covers transition {jump} in moment {k}")

    def _backwards(self, stay: Stay, place: Place, entry: Entry) -> None:
        adjoint, horizon = Adjoint(place, entry), self._places.horizon
        for slices in stay.slices:
            for values in adjoint.values(slices):
                if all(place.misses(cell, values) for cell in place.domain):
                    return
                if not all(place.misses(cell, values) for cell in place.unsafe):
                    raise Rejected(f"a slice before t = {float(slices.end):.6g} may be unsafe")
        if horizon is None or not stay.slices or entry.time + stay.slices[-1].end < horizon:
            raise Rejected("its slices end before its runs do")


def stretches(numbers: list[int]) -> list[tuple[int, int]]:
    """The first and the last of each unbroken stretch in a rising list."""
    members = set(numbers)
    firsts, lasts = ([k for k in numbers if k + step not in members] for step in (-1, 1))
    return list(zip(firsts, lasts, strict=True))


def _lengths(stay: Stay) -> Iterator[fmpq]:
    for start, end, number in stay.slices:
        yield from ((end - start) / number for _ in in_time(range(number)))


def _require_safe(moment: Moment) -> None:
    if moment.may_be_unsafe:
        raise Rejected(f"it may be unsafe, or a term undefined, by t = {float(moment.end):.6g}")
