"""Estimates volumes from points along rays, which finds small sets in many dimensions too."""

from dataclasses import dataclass
from math import gamma, pi
from typing import Self

import numpy as np

from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.kernel.automaton import Cell


@dataclass(frozen=True)
class Cloud:
    """Points in a frame's unit coordinates, each with the volume that it stands for."""

    points: Floats
    volumes: Floats

    @classmethod
    def around(
        cls, centre: Floats, states: int, count: int, frame: Frame, random: np.random.Generator
    ) -> Self:
        """It fills the frame's box in the first `states` coordinates, most densely at `centre`."""
        rays, own = random.standard_normal((count, states)), centre[:states].clip(-1, 1)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        lengths = ((np.sign(rays) - own) / rays).min(axis=1)
        radii = lengths * (np.arange(count) + 0.5) / count
        points = np.zeros((count, frame.size))
        points[:, :states] = own + radii[:, None] * rays
        sphere = 2 * pi ** (states / 2) / gamma(states / 2) * frame.radius[:states].prod()
        return cls(points, sphere * radii ** (states - 1) * lengths / count)

    def within(self, cell: Cell, frame: Frame) -> "Cloud":
        inside = NumericCell(cell, frame).contains(self.points)
        return Cloud(self.points[inside], self.volumes[inside])
