"""Boxes around the simulated runs, inside which a barrier is easier to find."""

from collections.abc import Collection

import numpy as np
from flint import fmpq

from dcopt_bc.algebra.rationals import short_decimal
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.intervals import Box, box_of
from dcopt_bc.geometry.scales import fitted
from dcopt_bc.kernel.automaton import Atom, Polynomial, ring_of

# Runs that get this far, in units of the frame, are taken to be unbounded.
_FAR = 12.0


def fence_around(
    states: Floats, known: Box, variables: Collection[int], frame: Frame, growth: float
) -> tuple[Polynomial, ...]:
    """The sides of the box, each positive inside, less those that the domain or a run makes moot."""
    if not len(states):
        return ()
    ring, sides = ring_of(frame.size), []
    near = np.clip(states, frame.centre - _FAR * frame.radius, frame.centre + _FAR * frame.radius)
    low, high = near.min(axis=0), near.max(axis=0)
    margin = (growth - 1) * np.maximum((high - low) / 2, 0.15 * frame.radius)
    for index in sorted(variables):
        for sign, ends, limits in zip((1, -1), (low, high), known, strict=True):
            end, limit = ends[index], limits[index]
            edge = end - sign * margin[index]
            escapes = abs(end - frame.centre[index]) >= 0.999 * _FAR * frame.radius[index]
            if not escapes and sign * (edge - limit) > margin[index]:
                sides.append(sign * (ring.gen(index) - short_decimal(edge, margin[index] / 8)))
    return tuple(sides)


def slanted_fence(
    states: Floats, variables: Collection[int], frame: Frame, growth: float
) -> tuple[tuple[Polynomial, ...], Frame]:
    """The sides of a box in a slanted frame's coordinates, and a frame that fits that box."""
    unit = Frame([fmpq(0)] * frame.size, [fmpq(1)] * frame.size)
    sides = fence_around(frame.y_at(states), box_of((), frame.size), variables, unit, growth)
    box = fitted(box_of(tuple(Atom(side, ">") for side in sides), frame.size), unit)
    index = sorted(variables)
    axes = (frame.x_at(np.diag(box.radius)) - frame.centre)[np.ix_(index, index)]
    inner = frame.within(()).sheared(index, frame.x_at(box.centre)[index], axes.T @ axes)
    fence = (frame.from_unit(side) for side in sides)
    return tuple(side / abs(side.leading_coefficient()) for side in fence), inner
