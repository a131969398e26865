"""Where a constraint's dual value lies among the multipliers of the compiled problem."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dcopt.bmi.multipliers import Multipliers
from dcopt.support.arrays import Floats


class Share(NamedTuple):
    """`weight` times the multiplier with this `number` belongs to one `entry`, or else to all."""

    field: Literal["constraints", "equalities", "norm_bounds", "bounds"]
    number: int | slice
    entry: int | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Source:
    """The shares of one constraint. With `weights`, it stands for a scalar one."""

    shape: tuple[int, ...]
    shares: list[Share]
    weights: Floats | None = None

    def dual(self, multipliers: Multipliers) -> Floats:
        """In the constraint's shape."""
        dual = np.zeros(self.shape).ravel()
        for field, number, entry, weight in self.shares:
            price = weight * np.ravel(getattr(multipliers, field)[number])
            # A variable's two bounds share one multiplier, whose sign says which of them holds.
            price = np.maximum(price, 0.0) if field == "bounds" else price
            dual[slice(None) if entry is None else [entry]] += price
        if self.weights is not None:
            return np.asarray(dual @ np.ravel(self.weights))
        return dual.reshape(self.shape)
