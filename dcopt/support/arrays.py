"""Array types, their sizes, and the conversion that keeps stored arrays immutable."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcopt.support.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def largest(vector: Floats) -> float:
    """The largest magnitude, or 0 where there is none."""
    return float(np.abs(vector).max(initial=0.0))


def sums_by(group: Indices, values: Floats, size: int) -> Floats:
    """The sum in each group."""
    return np.bincount(group, values, size).astype(np.float64, copy=False)


def largest_by(group: Indices, values: Floats, size: int) -> Floats:
    """The largest magnitude in each group, or 1 where there is none."""
    sizes = np.zeros(size)
    np.maximum.at(sizes, group, np.abs(values))
    return np.where(sizes > 0, sizes, 1.0)


def frozen_floats(values: ArrayLike, what: str, *, infinite: bool = False) -> Floats:
    """A read-only copy of `values`, refusing NaN and, unless allowed, infinities."""
    array = np.array(values, dtype=np.float64)
    if np.isnan(array).any() if infinite else not np.isfinite(array).all():
        raise InputError(f"{what} contains NaN" + ("" if infinite else " or an infinity"))
    array.flags.writeable = False
    return array


def frozen_indices(values: ArrayLike) -> Indices:
    """A read-only copy of `values` as indices."""
    array = np.array(values, dtype=np.intp)
    array.flags.writeable = False
    return array
