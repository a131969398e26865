"""Covers all that runs can reach, for all time, by boxes of a grid that flow into each other."""

from collections import deque
from collections.abc import Hashable
from dataclasses import replace

from flint import fmpq

from dcopt_bc.algebra.rationals import short_decimal
from dcopt_bc.algebra.work import spend
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.kernel.elementary.ranges import Interval
from dcopt_bc.kernel.sweeps.check import Places
from dcopt_bc.kernel.sweeps.places import Entry
from dcopt_bc.kernel.sweeps.sweep import Exit, Handover, Split, Stay
from dcopt_bc.sweeping.pacing import Failed, Pace, Resumable, Walk

# A box flows for some bursts of slices, or until its set is so many boxes wide.
_BURST, _BURSTS, _SPREAD = 8, 6, 2.5
_MOST_BOXES, _WORK_FOR_A_CUT = 20_000, 1e-3


class Grid:
    """Its boxes have `spacing` times the scale as their width."""

    def __init__(self, places: Places, scale: Floats, spacing: float) -> None:
        self._places, self._spacing, self.stays = places, spacing, list[Stay]()
        self._pace = Pace(scale, spacing / 2, 0.4, 6)
        widths = (short_decimal(width, width / 10) for width in (spacing * scale).tolist())
        self._widths = dict(zip(places.space.variables, widths, strict=True))
        self._numbers: dict[Hashable, int] = {}
        self._pending = deque[int]()

    def cover(self, entry: Entry | None) -> Resumable[Handover]:
        """Raises `Failed` or `Rejected` if the grid is too coarse."""
        handover = self._handed(entry)
        while self._pending:
            # The latest box is the furthest out, where a failure is likeliest.
            number = self._pending.pop()
            self.stays[number] = yield from self._followed(self.stays[number])
            yield
        return handover

    def _followed(self, stay: Stay) -> Resumable[Stay]:
        places = self._places
        if (entry := places[stay.mode].entered(stay.box or {}, (), stay.time)) is None:
            return stay
        walk = Walk(places, entry, self._pace)
        for _ in range(_BURSTS):
            yield from walk.onwards(_BURST)
            if walk.is_done or walk.widths.max() > _SPREAD * self._spacing:
                break
        exits = []
        for door, first, last in walk.windows():
            landing = walk.pipe.landing(door, first, last)
            exits.append(Exit(*door, first, last, self._handed(places[landing.mode].cut(landing))))
        then = None if walk.is_done else self._handed(walk.pipe.remainder())
        return replace(stay, slices=walk.slices(), exits=tuple(exits), then=then)

    def _handed(self, entry: Entry | None) -> Handover:
        if entry is None:
            return None
        spend(_WORK_FOR_A_CUT)
        box = {}
        for index, width in self._widths.items():
            low, high = entry.box[index]
            assert low is not None and high is not None
            first, last = (low / width).floor(), (high / width).ceil()
            if last - first > 1:
                at = fmpq((first + last) // 2) * width
                return Split(index, at, *map(self._handed, self._places.halves(entry, index, at)))
            box[index] = (
                Interval(low, high) if low == high else Interval(first * width, last * width)
            )
        if (key := (entry.mode, *box.values())) not in self._numbers:
            if len(self.stays) >= _MOST_BOXES:
                raise Failed
            self._numbers[key] = len(self.stays)
            self._pending.append(len(self.stays))
            self.stays.append(Stay(entry.mode, box=box, order=self._pace.order))
        return self._numbers[key]
