"""The automaton in floating point, in one frame."""

from collections.abc import Sequence

import numpy as np

from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.geometry.scales import frame_of
from dcopt_bc.kernel.automaton import Atom, Automaton, Mode, Region
from dcopt_bc.kernel.elementary.ranges import direction, inner_bounds
from dcopt_bc.simulation.pace import Rates, along_path

_SPECK = 0.01


class Dynamics:
    """Points are in unit coordinates, and hold the state and then the disturbances.

    `grain` is the size of the least detail that matters.
    """

    def __init__(self, automaton: Automaton, frame: Frame, grain: float = 1.0) -> None:
        self.automaton, self.frame, self.grain = automaton, frame, grain
        self.states, size = len(automaton.variables), frame.size
        resting = [automaton.ring.constant(0)] * (size - self.states)
        self._flows = [frame.unit_flow(mode) + resting for mode in automaton.modes]
        self.flows, self._paths = (
            list(map(frame.evaluator, self._flows)),
            dict[int, tuple[Rates, float]](),
        )
        self.domains = [self._cells(mode.domain) for mode in automaton.modes]
        self.unsafe = [self._cells(_unsafe_in_domain(mode)) for mode in automaton.modes]
        self.guards = [self._cells(jump.guard) for jump in automaton.transitions]
        units = [frame.from_unit(y) for y in automaton.ring.gens()[:size]]
        self.resets = [
            frame.evaluator([frame.to_unit(automaton.after(jump, y)) for y in units])
            for jump in automaton.transitions
        ]
        ends = [list(map(float, bounds)) for bounds in inner_bounds(automaton)]
        self.signal_range = np.reshape(ends, (-1, 2)).T

    def along_path(self, mode: int) -> tuple[Rates, float]:
        if mode not in self._paths:
            self._paths[mode] = along_path(self._flows[mode], self.frame)
        return self._paths[mode]

    def signal(self, shares: Floats) -> Floats:
        """Disturbances in their own units, from shares of their intervals."""
        lower, upper = self.signal_range
        return (lower + shares * (upper - lower)).clip(lower, upper)

    def with_signal(self, point: Floats, signal: Floats) -> Floats:
        """The point with other disturbances, given in their own units."""
        centre, radius = self.frame.centre[self.states :], self.frame.radius[self.states :]
        return np.concatenate([point[: self.states], (signal - centre) / radius])

    def _cells(self, region: Region) -> list[NumericCell]:
        return [NumericCell(cell, self.frame) for cell in region]


def dynamics_of(automaton: Automaton, frame: Frame) -> Dynamics:
    """An initial set that is a speck in the frame becomes its centre, or rounding would drown it."""
    frames = [frame_of(cell, frame) for mode in automaton.modes for cell in mode.initial[:20]]
    least = min(frames, key=lambda own: (own.radius / frame.radius).min(), default=frame)
    grain = max((least.radius / frame.radius).min() / _SPECK, 1e-12)
    if grain >= 1:
        return Dynamics(automaton, frame)
    return Dynamics(automaton, Frame(least.exact[0], frame.exact[1], frame.outline), grain)


def _unsafe_in_domain(mode: Mode) -> Region:
    """The unsafe set, with p == 0 for each p >= 0 that the domain allows only at its edge.

    No run gets deep into such a set, but one can be seen to meet it at an angle.
    """
    sides = [{direction(a, -1) for a in cell if a.relation == ">="} for cell in mode.domain]

    def narrowed(atom: Atom) -> Atom:
        at_edge = atom.relation == ">=" and all(direction(atom) in own for own in sides)
        return Atom(atom.polynomial, "==") if at_edge else atom

    return tuple(tuple(map(narrowed, cell)) for cell in mode.unsafe)


def in_any(cells: Sequence[NumericCell], points: Floats, slack: float) -> np.ndarray:
    """Whether each point is in one of the cells."""
    inside = np.zeros(points.shape[:-1], dtype=bool)
    for cell in cells:
        inside |= cell.contains(points, slack)
    return inside
