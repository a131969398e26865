"""Polynomials near a function on an interval, and facts that tie its value to its argument."""

from collections.abc import Iterator

import numpy as np
from flint import fmpq
from numpy.polynomial import Chebyshev
from numpy.polynomial import Polynomial as Powers

from dcopt_bc.algebra.rationals import short_decimal
from dcopt_bc.algebra.work import spend
from dcopt_bc.geometry.applications import rule_of
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.elementary.facts import ARGUMENT, PLANE, VALUE, is_true, laws
from dcopt_bc.kernel.elementary.functions import Function
from dcopt_bc.kernel.elementary.ranges import Interval
from dcopt_bc.kernel.precision import precision

_POINTS, _WORK_FOR_A_CHECK = 1001, 5e-3
# The share of a constant that its enclosure leaves open.
_CONSTANTS = 1e-7


def widened(interval: Interval, share: float) -> Interval:
    """One with short ends, each moved out by at most this share of the width. None crosses 0."""
    size = float(interval.width or 0)

    def moved(end: fmpq | None, sign: int) -> fmpq | None:
        if end is None or end.height_bits() < 24:
            return end
        room = min(share * (size or np.inf), (share if not size else 0.1) * abs(float(end))) / 2
        short = short_decimal(float(end) + sign * room, 0.9 * room) if room > 1e-300 else end
        return short if sign * (short - end) >= 0 else end

    return Interval(moved(interval.low, -1), moved(interval.high, 1))


def values_of(function: Function, interval: Interval) -> Interval:
    with precision(128):
        return Interval.between(*function.range(*interval.ends))


def constant_bounds(function: Function, interval: Interval) -> tuple[fmpq, fmpq]:
    """A short number near the function's values on a tiny interval, and how far they can be from it."""
    low, high = values_of(function, interval)
    if low is None or high is None:
        raise OverflowError("a constant is beyond floating point")
    room = max(_CONSTANTS * abs(float(low)), 2 * float(high - low), 1e-300)
    return short_decimal(float(low), room), short_decimal(2 * room, room / 4)


def enclosure(
    function: Function, interval: Interval, highest: int, share: float
) -> tuple[Polynomial, fmpq, float] | None:
    """A polynomial, its checked remainder, and what share of the function's range that is.

    The degree is the least that reaches `share`, or else the best up to `highest`.
    """
    if (samples := _samples(function, interval)) is None:
        return None
    points, values = samples
    spread, best = np.ptp(values) or abs(values[0]) or 1.0, None
    for degree in range(highest + 1):
        fit = Chebyshev.interpolate(rule_of(function.name)[0], 3 * degree + 9, points[[0, -1]])
        fit = fit.truncate(degree + 1)
        error = np.abs(fit(points) - values).max()
        if best is None or error < 0.7 * best[1]:
            best = fit, error
        if error <= share * spread:
            break
    assert best is not None
    fit, error = best[0], max(best[1], 1e-9 * spread)
    polynomial = _shortened(fit, error / 50)
    for room in (1.2, 2.0):
        remainder = short_decimal(room * error, error / 20)
        sides = (Atom(remainder + sign * (VALUE - polynomial), ">=") for sign in (1, -1))
        if all(_holds(side, function, interval) for side in sides):
            return polynomial, remainder, float(remainder) / spread
    return None


def facts_for(function: Function, interval: Interval) -> Cell:
    """Its laws, the bounds on its value, and the sector in which its graph lies."""
    found, (low, high) = laws(function, interval), widened(values_of(function, interval), 0.01)
    bounds = [VALUE - low] if low else []
    bounds += [] if high is None else [high - VALUE]
    if function.name != "abs" or interval.size is not None:
        found += [Atom(bound, ">=") for bound in bounds if (low, high) != (-1, 1)]
    return *found, *(f for f in _sectors(function, interval) if _holds(f, function, interval))


def _sectors(function: Function, interval: Interval) -> Iterator[Atom]:
    """(t − k·a)(a − t) >= 0, for a function that passes through 0 with the slope 1 and then flattens."""
    samples = _samples(function, interval)
    if samples is not None and function.name in ("sin", "tanh", "atan") and interval.allows("=="):
        points, values = samples
        least = float((values / points)[np.abs(points) > 1e-9 * np.ptp(points)].min())
        room = 0.02 * min(abs(least), 1 - least) + 1e-12
        slope = short_decimal(least - 2 * room, room)
        yield Atom((VALUE - slope * ARGUMENT) * (ARGUMENT - VALUE), ">=")


def _samples(function: Function, interval: Interval) -> tuple[Floats, Floats] | None:
    if (
        interval.low is None
        or interval.high is None
        or not float(interval.low) < float(interval.high)
    ):
        return None
    ends = float(interval.low), float(interval.high)
    points = np.mean(ends) - np.ptp(ends) / 2 * np.cos(np.linspace(0, np.pi, _POINTS))
    points[[0, -1]] = ends
    values = rule_of(function.name)[0](points)
    return (points, values) if np.isfinite(values).all() else None


def _shortened(fit: Chebyshev, tolerance: float) -> Polynomial:
    """Its coefficients about the interval's middle, each rounded as far as the tolerance allows."""
    reach = float(np.ptp(fit.domain)) / 2
    centre = short_decimal(float(np.mean(fit.domain)), reach / 20)
    local = fit.convert(domain=float(centre) + reach * np.array([-1, 1]), kind=Powers).coef
    terms = (
        short_decimal(c / reach**k, tolerance / reach**k) * (ARGUMENT - centre) ** k
        for k, c in enumerate(local.real.astype(float).tolist())
    )
    return sum(terms, PLANE.constant(0))


def _holds(fact: Atom, function: Function, interval: Interval) -> bool:
    spend(_WORK_FOR_A_CHECK)
    return is_true(fact, function, interval)
