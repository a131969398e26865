"""Array types, and the conversion that keeps stored arrays immutable."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcopt.support.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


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
