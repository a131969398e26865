"""The gains that a design may choose from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import null_space

from dcopt.control.plant import Plant
from dcopt.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Structure:
    """The gains `offset + directions @ θ`, flattened by rows, that lie within the bounds."""

    offset: Floats
    directions: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def from_bounds(cls, lower: Floats, upper: Floats) -> Self:
        """Every entry is free, except where its bounds are equal."""
        free = lower < upper
        return cls(np.where(free, 0.0, lower), np.eye(free.size)[:, free.ravel()], lower, upper)

    def gain(self, parameters: Floats) -> Floats:
        """The gain for θ, whether or not it is within the bounds."""
        return self.offset + (self.directions @ parameters).reshape(self.offset.shape)

    def parameters(self, gain: Floats) -> Floats:
        """The θ of the nearest gain. The directions are orthonormal."""
        return self.directions.T @ (gain - self.offset).ravel()

    def nearest(self, gain: Floats) -> Floats:
        """An allowed gain near this one."""
        return self.gain(self.parameters(gain)).clip(self.lower, self.upper)

    def transposed(self) -> "Structure":
        """The same gains, transposed."""
        order = np.arange(self.offset.size).reshape(self.offset.shape).T.ravel()
        return Structure(self.offset.T, self.directions[order], self.lower.T, self.upper.T)

    def without_feedthrough(self, plants: Sequence[Plant]) -> "Structure | None":
        """The gains with D11 + D12·K·D21 = 0, which a finite H2 norm needs. None if none has."""
        matrix = np.vstack([np.kron(plant.D12, plant.D21.T) for plant in plants])
        wanted = -np.concatenate([plant.D11.ravel() for plant in plants])
        reduced, rest = matrix @ self.directions, wanted - matrix @ self.offset.ravel()
        offset, directions = self.offset, self.directions
        if reduced.any():
            offset = self.gain(np.linalg.lstsq(reduced, rest)[0].astype(float))
            projector = (kernel := self.directions @ null_space(reduced)) @ kernel.T
            # Entries that are wholly free or wholly fixed stay exactly so.
            share = projector.diagonal()
            tied = (share > 1e-12) & (share < 1 - 1e-12)
            values, vectors = np.linalg.eigh(projector[np.ix_(tied, tied)])
            identity = np.eye(share.size)
            ties = identity[:, tied] @ vectors[:, values > 0.5]
            directions = np.hstack([identity[:, share >= 1 - 1e-12], ties])
        fixed = ~directions.any(axis=1).reshape(offset.shape)
        if (
            np.abs(matrix @ offset.ravel() - wanted).max() > 1e-11 * np.abs(wanted).max()
            or (fixed & ((offset < self.lower) | (offset > self.upper))).any()
        ):
            return None
        return Structure(offset, directions, self.lower, self.upper)
