"""A part of a run between two jumps, to draw or to learn from."""

from typing import NamedTuple

import numpy as np

from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame


class Leg(NamedTuple):
    """The `points` that a run visits in one stay in a mode, with their `times` since its start."""

    mode: int
    points: Floats
    times: Floats

    def until(self, time: float) -> "Leg":
        """Cut off at this time, if it goes on beyond that."""
        if not (count := int(np.searchsorted(self.times, time))) < len(self.times) - 1:
            return self
        last = [np.interp(time, self.times, column) for column in self.points.T]
        return Leg(
            self.mode, np.vstack([self.points[:count], last]), np.r_[self.times[:count], time]
        )

    def in_units_of(self, frame: Frame) -> "Leg":
        """For points in that frame's unit coordinates."""
        return self._replace(points=frame.x_at(self.points))
