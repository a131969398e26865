"""Finds a gain with D11 + D12·K·D21 = 0, which a finite H2 norm needs in continuous time."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np

from dcopt.control.budget import Budget, OutOfTime, schur_cost
from dcopt.control.measures import feedthrough_terms, has_feedthrough
from dcopt.control.plant import Plant, past_feedthrough
from dcopt.control.rigorous import Exact
from dcopt.control.unreached import left_kernel
from dcopt.control.variants import changed
from dcopt.support.arrays import Floats

Row = dict[int, Fraction]
Range = tuple[Fraction | float, Fraction | float]

# Data that miss a cancellation by this share of their terms miss it by their own rounding.
_ROUNDING = 2e-15


def cancelling_gain(
    plants: Sequence[Plant], limits: tuple[Floats, Floats], budget: Budget
) -> Floats | None:
    """An exact solution within the limits, rounded to floats. None proves that there is none."""
    gain = np.clip(0.0, *limits)
    if not gain.any() and not any(plant.D11.any() for plant in plants):
        return gain
    for plant in plants:
        # What no gain at all can cancel is found without an equation for each entry.
        for D11, side in ((plant.D11, plant.D12), (plant.D11.T, plant.D21.T)):
            with suppress(OutOfTime):
                part = budget.share(0.4)
                if (left_kernel(Exact.of(side, part)) @ Exact.of(D11, part)).top.any():
                    return None
    return _within(plants, limits, [0 * plant.D11 for plant in plants], budget)


def nearly_cancelling_gain(
    plants: Sequence[Plant], limits: tuple[Floats, Floats], budget: Budget
) -> Floats | None:
    """A gain within the limits that leaves only rounding error, if one is found."""
    gain, plant = np.clip(0.0, *limits), plants[0]
    budget.require(2 * schur_cost(max(*plant.D12.shape, *plant.D21.shape)))
    rows, columns = np.abs(plant.D12).max(axis=1), np.abs(plant.D21).max(axis=0)
    rows, columns = (np.where(sizes, sizes, 1.0) for sizes in (rows[:, None], columns))
    left, right = np.linalg.pinv(plant.D12 / rows), np.linalg.pinv(plant.D21 / columns)
    for _ in range(3):
        rest = (plant.D11 + plant.D12 @ gain @ plant.D21) / rows / columns
        gain = gain - left @ rest @ right
        gain = np.where(np.abs(gain) > _ROUNDING * np.abs(gain).max(), gain, 0.0).clip(*limits)
    if not any(has_feedthrough(plant, gain, _ROUNDING) for plant in plants):
        return gain
    # Least squares knows nothing of bounds, but it shows how large the terms are.
    slacks = [_ROUNDING * feedthrough_terms(plant, gain) for plant in plants]
    found = _within(plants, limits, slacks, budget)
    if found is None or any(has_feedthrough(plant, found, 30 * _ROUNDING) for plant in plants):
        return None
    return found


def passage(plant: Plant, gain: Floats) -> Plant:
    """A plant such that a change of this gain with D12·ΔK·D21 = 0 keeps the feedthrough as it is.

    With D22, no control that passes to y or z may change its answer to w.
    """
    if not (plant.D22.any() and plant.D12.any()):
        return plant
    passing = np.eye(len(gain))[plant.D12.any(axis=0) | plant.D22.any(axis=0)]
    seen = plant.D21 + plant.D22 @ past_feedthrough(gain, plant.D22) @ plant.D21
    return changed(plant, C1=None, D11=None, D12=passing, D21=seen)


def _within(
    plants: Sequence[Plant], limits: tuple[Floats, Floats], slacks: list[Floats], budget: Budget
) -> Floats | None:
    """A gain within the limits for which each entry of the feedthrough is within its slack."""
    equations = [e for pair in zip(plants, slacks, strict=True) for e in _equations(*pair, budget)]
    gain, used = np.clip(0.0, *limits), {entry for row, _ in equations for entry in row}
    ranges = {e: (_exact(limits[0].flat[e]), _exact(limits[1].flat[e])) for e in used}
    if (values := _solve(equations, ranges, budget)) is None:
        return None
    for entry in used:
        gain.flat[entry] = float(values[entry])
    return gain


def _exact(bound: float) -> Fraction | float:
    return Fraction(bound) if np.isfinite(bound) else float(bound)


def _equations(plant: Plant, slack: Floats, budget: Budget) -> list[tuple[Row, Range]]:
    """For each entry of the feedthrough, the weights of the gain's entries and their sum's range."""
    equations: list[tuple[Row, Range]] = []
    for (z, w), direct in np.ndenumerate(plant.D11):
        budget.require()
        row: Row = {}
        for u in np.flatnonzero(plant.D12[z]):
            budget.require()
            for y in np.flatnonzero(plant.D21[:, w]):
                weight = Fraction(plant.D12[z, u]) * Fraction(plant.D21[y, w])
                row[int(u * len(plant.D21) + y)] = weight
        wanted, room = -Fraction(float(direct)), Fraction(float(slack[z, w]))
        equations.append((row, (wanted - room, wanted + room)))
    return equations


def _solve(
    equations: list[tuple[Row, Range]], ranges: dict[int, Range], budget: Budget
) -> Row | None:
    """A solution within the ranges, by the simplex method with Bland's rule, which cannot cycle.

    Each equation's sum is a variable with a negative number.
    """
    values = {entry: Fraction(min(max(0, low), high)) for entry, (low, high) in ranges.items()}
    tableau, ranges = dict[int, Row](), dict(ranges)
    for number, (row, wanted) in enumerate(equations):
        budget.require()
        tableau[~number], ranges[~number] = dict(row), wanted
        values[~number] = sum((weight * values[entry] for entry, weight in row.items()), Fraction())
    while outside := [v for v in tableau if not ranges[v][0] <= values[v] <= ranges[v][1]]:
        row = tableau.pop(leaving := min(outside))
        low, high = ranges[leaving]
        change = Fraction(low if values[leaving] < low else high) - values[leaving]
        movable = [v for v in row if values[v] != ranges[v][(row[v] > 0) == (change > 0)]]
        if not movable:
            return None
        pivot = row.pop(entering := min(movable))
        values[leaving] += change
        values[entering] += change / pivot
        solved = {entry: -weight / pivot for entry, weight in row.items()}
        if low < high:
            solved[leaving] = 1 / pivot
        for basic, other in tableau.items():
            if factor := other.pop(entering, None):
                values[basic] += factor * change / pivot
                for entry, weight in solved.items():
                    budget.require()
                    if total := other.pop(entry, 0) + factor * weight:
                        other[entry] = total
        tableau[entering] = solved
        budget.require()
    return values
