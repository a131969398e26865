"""The automaton in floating point, in one frame."""

from collections.abc import Sequence

import numpy as np

from dcopt.support.arrays import Floats
from dcopt_bc.geometry.evaluator import Evaluator
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.problem.model import Automaton, Region


class Dynamics:
    """Points are in unit coordinates, and hold the state and then the disturbances."""

    def __init__(self, automaton: Automaton, frame: Frame) -> None:
        self.automaton, self.frame = automaton, frame
        self.states, size = len(automaton.variables), automaton.ring.nvars()
        resting = [automaton.ring.constant(0)] * (size - self.states)
        self.flows = [Evaluator(frame.unit_flow(mode) + resting, size) for mode in automaton.modes]
        self.domains = [self._cells(mode.domain) for mode in automaton.modes]
        self.unsafe = [self._cells(mode.unsafe) for mode in automaton.modes]
        self.guards = [self._cells(jump.guard) for jump in automaton.transitions]
        self.resets = [
            Evaluator(
                [
                    frame.to_unit(automaton.after(jump, frame.from_unit(y)))
                    for y in automaton.ring.gens()
                ],
                size,
            )
            for jump in automaton.transitions
        ]
        ends = [[float(d.lower), float(d.upper)] for d in automaton.disturbances]
        self.signal_range = np.reshape(ends, (-1, 2)).T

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


def in_any(cells: Sequence[NumericCell], points: Floats, slack: float) -> np.ndarray:
    """Whether each point is in one of the cells."""
    inside = np.zeros(points.shape[:-1], dtype=bool)
    for cell in cells:
        inside |= cell.contains(points, slack)
    return inside
