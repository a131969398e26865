"""How far a point is from stationary, by the best of the multipliers that a solve has come by."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dcopt.bmi.balancing import balanced_units
from dcopt.bmi.multipliers import (
    Multipliers,
    first_order_gain,
    objective_size,
    rescaled,
    with_bounds,
    zero_multipliers,
)
from dcopt.bmi.sides import kinds, sides, typical_sizes
from dcopt.bmi.units import Units
from dcopt.result import Result
from dcopt.support.arrays import Floats

# An objective that may be zero is measured against this share of its balanced unit.
_UNIT_SHARE = 1e-3
# Below this, the measure is good enough without a look at that unit.
_SMALL = 1e-5


class Stationarity:
    """For a point z of `units.bmi`."""

    def __init__(self, units: Units, z: Floats) -> None:
        self._units, self._bmi, self._z = units, units.bmi, z
        self.sizes = typical_sizes(z, kinds(units.bmi, sides(units.bmi)[0]))
        self._best: Multipliers | None = None
        self._gain = self._central_gain = np.inf
        if not units.bmi.objective.any():
            self.offer(zero_multipliers(units.bmi))

    def offer(self, multipliers: Multipliers | None, units: Units | None = None) -> None:
        """Keep multipliers if they are better. They may be those of the problem in other units."""
        if multipliers is None:
            return
        if units is not None:
            multipliers = rescaled(rescaled(multipliers, units, 1), self._units, -1)
        gain = first_order_gain(self._bmi, self._z, multipliers, self.sizes)
        if gain < self._gain:
            self._best, self._gain = multipliers, gain

    def offer_floor(self, floor: float) -> None:
        """A centre's objective less its gap. The barrier's metric sees a narrow valley better."""
        if (gain := self._bmi.value(self._z) - floor) >= 0:
            self._central_gain = min(self._central_gain, gain)

    @property
    def measure(self) -> float:
        """The share of the objective that could be gained to first order, or infinity."""
        size, gain = objective_size(self._bmi, self._z), min(self._gain, self._central_gain)
        if gain > _SMALL * size:
            size = max(size, self._least_size)
        return gain / (size or 1.0)

    @property
    def multipliers(self) -> Multipliers | None:
        """The best, in the given units."""
        if self._best is None:
            return None
        units = self._units
        return with_bounds(units.given, self._z * units.variables, rescaled(self._best, units, 1))

    def attached_to(self, result: Result) -> Result:
        """The result with the multipliers and the measure."""
        measure = self.measure if self.measure < np.inf else None
        return replace(result, multipliers=self.multipliers, stationarity=measure)

    @cached_property
    def _least_size(self) -> float:
        terms = np.abs(self._bmi.objective * balanced_units(self._bmi).variables)
        return _UNIT_SHARE * float(terms.max())
