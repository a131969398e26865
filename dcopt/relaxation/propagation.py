"""Tightens a box by interval arithmetic on the scalar constraints, which needs no solver."""

import numpy as np

from dcopt.relaxation.minimum import Box
from dcopt.relaxation.table import Table
from dcopt.support.arrays import Floats

_ROUNDS = 8
# Another round follows if a side has moved by this share of its variable's range.
_WORTHWHILE = 0.02
# The rounding error of a sum, relative to its terms.
_ROUNDING = 1e-13


class Propagation:
    """Each row says that a sum of terms is at least zero. An equality is two such rows."""

    def __init__(self, table: Table, objective: Floats) -> None:
        cones, cost = table.cones, np.flatnonzero(objective)
        rows, equalities = (
            table.part(slice(0, cones.zero + cones.nonnegative)),
            table.part(slice(0, cones.zero)),
        )
        count = rows.constant.size
        self._constant = np.r_[rows.constant, -equalities.constant]
        self._row = np.r_[rows.row, count + equalities.row, np.full(cost.size, self._constant.size)]
        # A linear term is a product with a last variable, which is 1.
        self._first = np.r_[rows.first, equalities.first, cost]
        self._second = np.r_[rows.second, equalities.second, np.full(cost.size, -1)]
        self._value = np.r_[rows.value, -equalities.value, -objective[cost]]
        bulk = np.r_[rows.bulk, equalities.bulk, np.abs(objective[cost])]
        self._bulk = bulk / np.maximum(np.abs(self._value), 1e-300)
        self._is_square = self._first == self._second

    def tightened(self, lower: Floats, upper: Floats, limit: float) -> Box | None:
        """A box with all of this one's feasible points of a cost up to `limit`. None if it has none."""
        lower, upper = np.append(lower, 1.0), np.append(upper, 1.0)
        constant = np.append(self._constant, limit)
        for _ in range(_ROUNDS):
            old_lower, old_upper = lower.copy(), upper.copy()
            self._round(lower, upper, constant)
            if (lower > upper).any():
                return None
            moved = np.fmax(lower - old_lower, old_upper - upper)
            if not (moved > _WORTHWHILE * np.minimum(upper - lower, 1e300)).any():
                break
        return lower[:-1], upper[:-1]

    def _round(self, lower: Floats, upper: Floats, constant: Floats) -> None:
        first, second, value, row = self._first, self._second, self._value, self._row
        ends = np.array([lower, upper])
        corners = (ends[:, first][:, None] * ends[:, second]).reshape(4, -1)
        corners[np.isnan(corners)] = 0.0
        least = corners.min(axis=0)
        least = np.where(self._is_square, np.maximum(least, 0.0), least)
        most = np.nan_to_num(value * np.where(value > 0, corners.max(axis=0), least), posinf=np.inf)
        is_open = most == np.inf
        most[is_open] = 0.0
        total = constant + np.bincount(row, most, constant.size)
        total += _ROUNDING * (
            np.abs(constant) + np.bincount(row, np.abs(most) * self._bulk, constant.size)
        )
        others_open = np.bincount(row, is_open, constant.size)[row] > is_open
        # Each product is at least this where its weight is positive, and else at most.
        needed = np.where(others_open, -np.inf, most - total[row]) / value
        for own, other in ((first, second), (second, first)):
            sign = np.where(lower[other] >= 0, 1.0, np.where(upper[other] <= 0, -1.0, 0.0))
            side = sign * np.sign(value)
            quotients = side * needed / (sign * np.abs(ends[:, other]))
            edge = np.where(np.isnan(quotients), -np.inf, quotients).min(axis=0)
            edge -= _ROUNDING * np.abs(edge)
            is_usable = np.isfinite(edge) & (own >= 0)
            rising, falling = is_usable & (side > 0), is_usable & (side < 0)
            np.maximum.at(lower, own[rising], edge[rising])
            np.minimum.at(upper, own[falling], -edge[falling])
        capped = self._is_square & (value < 0) & (needed >= 0)
        radius = np.sqrt(needed[capped]) * (1 + _ROUNDING)
        np.maximum.at(lower, first[capped], -radius)
        np.minimum.at(upper, first[capped], radius)
