"""Rational numbers near floating-point ones."""

from collections.abc import Sequence
from fractions import Fraction
from math import floor, isfinite, log10

import numpy as np
from flint import fmpq

_LARGEST_WHOLE, _BY_CHANCE = 3000, 1e-3


def exactly(value: float) -> fmpq:
    """The rational that a float is."""
    return fmpq(*float(value).as_integer_ratio())


def short_decimal(value: float, tolerance: float) -> fmpq:
    """The decimal with the fewest digits within `tolerance` of `value`."""
    if abs(value) <= tolerance:
        return fmpq(0)
    if not isfinite(value):
        raise OverflowError("a number is beyond floating point")
    top = floor(log10(abs(value)))
    for place in range(top + 1, top - 17, -1):
        digits = round(value / 10.0**place)
        if abs(digits * 10.0**place - value) <= tolerance:
            break
    return digits * fmpq(10) ** place


def simplest(value: float, tolerance: float) -> fmpq:
    """A short decimal within `tolerance`, or a fraction if that is clearly shorter."""
    decimal = short_decimal(value, tolerance)
    if decimal.q > 100:
        for most in (12, 100, 10_000):
            fraction = Fraction(value).limit_denominator(most)
            # A fraction that fits by chance says nothing.
            if abs(fraction - value) <= tolerance and 10 * fraction.denominator**2 <= decimal.q:
                return fmpq(fraction.numerator, fraction.denominator)
    return decimal


def whole_ratio(values: Sequence[float]) -> list[int] | None:
    """Small whole numbers in about the ratio of the values, if they fit too well to do so by chance."""
    shares, largest = np.divide(values, max(map(abs, values))), np.arange(1, _LARGEST_WHOLE + 1)
    scaled = np.outer(largest, shares)
    misses = np.abs(scaled - np.round(scaled)).max(axis=1)
    chances = largest * (2 * misses + 1e-9) ** max(np.sum(np.abs(shares) > 1e-3) - 1, 1)
    best = int(chances.argmin())
    return list(map(round, scaled[best].tolist())) if chances[best] < _BY_CHANCE else None
