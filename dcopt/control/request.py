"""Checks the arguments of a design, and restates them as a goal in balanced units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt import InputError
from dcopt.control.goal import Goal
from dcopt.control.measures import Measure
from dcopt.control.plant import Plant, gain_shape
from dcopt.control.scaling import balanced
from dcopt.control.structure import Structure
from dcopt.support.arrays import Floats, frozen_floats

MEASURES: dict[str, Measure] = {
    "stabilize": "abscissa",
    "abscissa": "abscissa",
    "h2": "h2",
    "hinf": "hinf",
}
# Beyond these balanced gains, rounding spoils the closed loop's value.
_LARGEST_GAIN = {"abscissa": 1e5, "h2": 1e7, "hinf": 1e7}


def as_plants(plant: Any) -> list[Plant]:
    """One plant or several, which must fit the same controller."""
    listed = plant if isinstance(plant, list | tuple) else [plant]
    plants = [each if isinstance(each, Plant) else Plant.from_statespace(each) for each in listed]
    if len({(gain_shape(each), each.dt) for each in plants}) != 1:
        raise InputError("the plants must share their sampling time and their numbers of u and y")
    return plants


def as_gain(value: ArrayLike, shape: tuple[int, int], name: str) -> Floats:
    """A number or an array of the gain's shape."""
    array = frozen_floats(value, f"`{name}`", infinite=name == "bounds")
    if array.shape not in ((), shape) and not (array.shape == (max(shape),) and 1 in shape):
        raise InputError(f"`{name}` has shape {array.shape}, but the gain has {shape}")
    return array.reshape(shape) if array.shape else np.full(shape, array)


def gain_limits(
    shape: tuple[int, int], pattern: ArrayLike | None, bounds: Any
) -> tuple[Floats, Floats]:
    """The least and greatest value of each entry of the gain."""
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise InputError("`bounds` must be a pair (lower, upper)")
    lower, upper = (
        as_gain(default if bound is None else bound, shape, "bounds")
        for bound, default in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    if (lower > upper).any():
        raise InputError("a lower bound on the gain exceeds its upper bound")
    free = as_gain(True if pattern is None else pattern, shape, "pattern") != 0
    return np.where(free, lower, 0.0), np.where(free, upper, 0.0)


def balanced_goal(
    plants: Sequence[Plant], objective: str, limits: tuple[Floats, Floats], hinf_bound: float | None
) -> tuple[Goal, Floats]:
    """The goal, and the factor on each entry that takes its gains to the plants' own units."""
    if objective not in MEASURES:
        raise InputError(f"unknown objective `{objective}`; choose one of: {', '.join(MEASURES)}")
    measure = MEASURES[objective]
    if hinf_bound is not None and (objective != "h2" or not hinf_bound > 0):
        raise InputError("`hinf_bound` must be positive, and goes with the objective `h2`")
    if measure == "abscissa":
        plants = [Plant(plant.A, plant.B, plant.C, dt=plant.dt) for plant in plants]
    elif not all(plant.D11.size for plant in plants):
        raise InputError(
            f"the objective `{objective}` needs inputs w and outputs z: give B1 and C1"
        )
    scaled, units = balanced(plants)
    lower, upper = (limit / units.gain for limit in limits)
    largest = _LARGEST_GAIN[measure]
    lower, upper = np.clip(-largest, lower, upper), np.clip(largest, lower, upper)
    bound = None if hinf_bound is None else hinf_bound * (1 - 1e-9) / units.hinf
    goal = Goal(scaled, Structure.from_bounds(lower, upper), measure, bound)
    return goal.stabilizing() if objective == "stabilize" else goal, units.gain
