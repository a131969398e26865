"""The gains that a design may choose from."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from dcopt.control.budget import Budget, product_cost, schur_cost
from dcopt.control.plant import Plant
from dcopt.support.arrays import Floats, Indices

# With more tied entries, the nearest allowed gain takes too long to find.
_MOST_PROJECTED = 200


@dataclass(frozen=True, eq=False)
class Structure:
    """The gains within the bounds that `offset`, which is one of them, can move to.

    Entries are numbered by rows. Each `loose` one moves alone, and the `tied` ones move together,
    along the orthonormal columns of `ties`. The parameters θ are the lengths of these moves.
    """

    offset: Floats
    loose: Indices
    tied: Indices
    ties: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def from_bounds(cls, lower: Floats, upper: Floats) -> Self:
        """Every entry is free, except where its bounds are equal."""
        loose = np.flatnonzero(lower < upper)
        offset = np.where(lower < upper, 0.0, lower)
        return cls(offset, loose, loose[:0], np.zeros((0, 0)), lower, upper)

    @property
    def movable(self) -> np.ndarray:
        """Marks the entries that can move."""
        marks = np.zeros(self.offset.shape, dtype=bool)
        marks.flat[self.loose] = marks.flat[self.tied] = True
        return marks

    def gain(self, parameters: Floats) -> Floats:
        """The gain for θ, whether or not it is within the bounds."""
        flat = self.offset.flatten()
        flat[self.loose] += parameters[: self.loose.size]
        flat[self.tied] += self.ties @ parameters[self.loose.size :]
        return flat.reshape(self.offset.shape)

    def along(self, change: Floats) -> Floats:
        """The part of a change of the gain, or of a gradient, that lies along each parameter."""
        flat = change.ravel()
        return np.concatenate([flat[self.loose], flat[self.tied] @ self.ties])

    def parameters(self, gain: Floats) -> Floats:
        """The θ of the nearest gain."""
        return self.along(gain - self.offset)

    def nearest(self, gain: Floats) -> Floats:
        """An allowed gain near this one."""
        return self.within_bounds(self.gain(self.parameters(gain)))

    def within_bounds(self, free: Floats) -> Floats:
        """An allowed gain near one that keeps the ties. It is that one, if that is allowed."""
        gain = free.clip(self.lower, self.upper)
        if (gain.flat[self.tied] == (wanted := free.flat[self.tied])).all():
            return gain
        offset, lower, upper = (a.flat[self.tied] for a in (self.offset, self.lower, self.upper))
        if self.tied.size <= _MOST_PROJECTED:
            wanted = wanted + _shortest_move(self.ties, lower - wanted, upper - wanted)
        # Clipping would break the ties, so what is still outside is drawn towards the offset.
        allowed = wanted.clip(lower, upper)
        outside = np.abs(allowed - wanted) > 1e-14 * np.abs(wanted).max()
        share = ((allowed - offset)[outside] / (wanted - offset)[outside]).min(initial=1.0)
        gain.flat[self.tied] = (offset + share * (wanted - offset)).clip(lower, upper)
        return gain

    def transposed(self) -> "Structure":
        """The same gains, transposed."""
        moved = np.arange(self.offset.size).reshape(self.offset.T.shape).T.ravel()
        places = moved[self.loose], moved[self.tied]
        return Structure(self.offset.T, *places, self.ties, self.lower.T, self.upper.T)

    def without_last(self, count: int) -> "Structure":
        """The gains without their last rows and columns, which hold no tied entry."""
        kept = np.s_[:-count, :-count]
        places = np.full(self.offset.shape, -1)
        places[kept] = np.arange(places[kept].size).reshape(places[kept].shape)
        loose, tied = places.flat[self.loose], places.flat[self.tied]
        limits = self.lower[kept], self.upper[kept]
        return Structure(self.offset[kept], loose[loose >= 0], tied, self.ties, *limits)

    def with_feedthrough_of(
        self, gain: Floats, plants: Sequence[Plant], budget: Budget
    ) -> "Structure":
        """The gains whose D12·K·D21 is that of this allowed one.

        Without the time to find them all, the entries that have a part in it stay as they are.
        """
        passing = sum(np.outer(plant.D12.any(axis=0), plant.D21.any(axis=1)) for plant in plants)
        involved = np.intersect1d(self.loose, np.flatnonzero(passing))
        loose, offset = np.setdiff1d(self.loose, involved), gain.copy()
        offset.flat[loose] = 0.0
        size, equations = involved.size, sum(plant.D11.size for plant in plants)
        cost = 3 * schur_cost(size) + 20 * product_cost(equations, size + 50, size)
        if not size or not budget.allows(cost):
            return replace(self, offset=offset, loose=loose)
        u, y = np.unravel_index(involved, gain.shape)
        matrix = np.vstack([(p.D12[:, None, u] * p.D21.T[:, y]).reshape(-1, size) for p in plants])
        sizes = np.abs(matrix).max(axis=1)
        kernel = null_space(np.linalg.qr(matrix[sizes > 0] / sizes[sizes > 0, None], mode="r"))
        # Entries that are wholly fixed stay exactly so.
        tied = np.linalg.norm(kernel, axis=1) > 1e-13
        return replace(self, offset=offset, loose=loose, tied=involved[tied], ties=kernel[tied])


def _shortest_move(ties: Floats, lower: Floats, upper: Floats) -> Floats:
    """The shortest move along the ties into the bounds, by Lawson and Hanson's reduction to NNLS."""
    least = np.r_[lower, -upper]
    system = np.vstack([np.hstack([ties.T, -ties.T]), least / least.max()])
    with suppress(RuntimeError, ValueError):
        # The bounds that bind give the move more accurately than the residual does.
        binding = nnls(system, np.eye(len(system))[-1])[0] > 0
        return ties @ np.linalg.lstsq(system[:-1, binding].T, least[binding])[0]
    return np.zeros(len(ties))
