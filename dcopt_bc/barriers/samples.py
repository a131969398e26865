"""The conditions on a barrier at points of their cells, and at the states of simulated runs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from operator import pos

import numpy as np

from dcopt_bc.barriers.ansatz import ModeBarrier
from dcopt_bc.barriers.conditions import Multiplier
from dcopt_bc.barriers.encoding import Encoding
from dcopt_bc.geometry.arrays import Floats, Indices
from dcopt_bc.geometry.evaluator import Evaluator
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.kernel.automaton import Cell, Polynomial
from dcopt_bc.sos.constraint import Linear

# The points of a condition with a multiplier, and of any other. One in so many is used from the start.
_POINTS, _PLAIN_POINTS, _ONE_IN = 6000, 900, 6
_STATES = 600
# In the frame's units, a run this far out has escaped.
_ESCAPED = 8.0
# The share of points round the sets and runs, and that of the median speed which counts as rest.
_NEAR, _SLOW = 0.7, 0.1
_SPREADS = np.array([0.3, 0.45, 0.6, 0.3, 0.45, 1.0, 0.6, 0.3, 2.0, 0.45, 5.0])


@dataclass(frozen=True, eq=False)
class Samples:
    """Each row asks that linear·z − (multipliers·w)(barrier·z) be positive.

    Attributes:
        group: The number of its condition.
        weights: Their squares add up to 1 over each group's first rows.
    """

    linear: Floats
    barrier: Floats
    multipliers: Floats
    group: Indices
    weights: Floats
    is_first: np.ndarray

    @cached_property
    def has_cofactor(self) -> np.ndarray:
        return np.count_nonzero(self.multipliers, axis=1) > 1

    def parts(self, z: Floats, w: Floats) -> tuple[Floats, Floats, Floats]:
        return self.linear @ z, self.barrier @ z, self.multipliers @ w

    def margins(self, z: Floats, w: Floats) -> Floats:
        line, value, factor = self.parts(z, w)
        return line - factor * value

    def rows(self, index: Indices) -> "Samples":
        return Samples(*(getattr(self, field.name)[index] for field in fields(self)))


def sampled(
    encoding: Encoding, multipliers: Mapping[Multiplier, Linear], states: Mapping[int, Floats]
) -> Samples:
    """`multipliers` gives each one's basis, by the numbers of its unknowns after the barrier's."""
    size, count = encoding.unknowns, sum(map(len, multipliers.values()))
    parts = []
    for group, (barrier, linear, basis, y) in enumerate(_groups(encoding, multipliers, states)):
        values = np.zeros((3, len(y), size + count))
        for matrix, own in zip(values, (linear, barrier.linear(pos), basis), strict=True):
            matrix[:, list(own)] = _values(list(own.values()), barrier.frame, y)
        linear_rows, barrier_rows = values[0][:, :size], values[1][:, :size]
        is_first = np.arange(len(y)) % round(_ONE_IN * _richness(encoding) ** 0.7) == 0
        # A row's margin is relative to its own size, so that slow and fast places count alike.
        sizes = np.linalg.norm(barrier_rows, axis=1, keepdims=True) + 1e-300
        speeds = np.linalg.norm(linear_rows, axis=1, keepdims=True) / sizes
        speeds += _SLOW * np.median(speeds) + 1e-300
        parts.append(
            (
                linear_rows / sizes / speeds,
                barrier_rows / sizes,
                values[2][:, size:] / speeds,
                np.full(len(y), group),
                np.full(len(y), is_first.sum() ** -0.5),
                is_first,
            )
        )
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _richness(encoding: Encoding) -> float:
    """A form with more coefficients can slip between more points."""
    return min(max(encoding.unknowns / len(encoding.barriers) / 9, 1.0), 4.0)


def _groups(
    encoding: Encoding, multipliers: Mapping[Multiplier, Linear], states: Mapping[int, Floats]
) -> Iterator[tuple[ModeBarrier, Linear, Linear, Floats]]:
    random, landmarks = encoding.refuter.random, defaultdict[int, list[Floats]](list)
    share = min(1.0, 8 / len(encoding.conditions)) * _richness(encoding)
    for mode, barrier in encoding.barriers.items():
        y = barrier.frame.y_at(states.get(mode, np.empty((0, barrier.frame.size))))
        y = y[np.abs(y).max(axis=1, initial=0.0) < _ESCAPED]
        if len(y):
            landmarks[mode].append(y := y[random.permutation(len(y))[:_STATES]])
            yield barrier, barrier.linear(pos), {}, y
    pairs = zip(encoding.conditions, encoding.constraints, strict=True)
    for condition, constraint in sorted(pairs, key=lambda pair: pair[0].multiplier is not None):
        basis = {} if condition.multiplier is None else multipliers[condition.multiplier]
        count = int(share * (_POINTS if len(basis) > 1 else _PLAIN_POINTS)) + _ONE_IN
        barrier = condition.barrier
        guesses = _guesses(
            landmarks[barrier.index] if basis else [], (count, barrier.frame.size), random
        )
        if len(y := _moved_into(condition.cell, barrier.frame, guesses)):
            landmarks[barrier.index] += [y] * (not basis)
            yield barrier, constraint.linear, basis, y


def _guesses(
    landmarks: Sequence[Floats], shape: tuple[int, int], random: np.random.Generator
) -> Floats:
    """Points all over the frame. Most are round the landmarks, where the barrier has to pass."""
    spreads = random.choice(_SPREADS, (shape[0], 1))
    guesses = spreads * random.standard_normal(shape)
    if landmarks:
        known = np.vstack([each[random.integers(len(each), size=shape[0])] for each in landmarks])
        near = np.flatnonzero(random.random(shape[0]) < _NEAR)
        extent = np.median(np.abs(known - np.median(known, axis=0))) * 2
        guesses[near] = known[random.integers(len(known), size=near.size)] + extent * guesses[near]
    return guesses


def _moved_into(cell: Cell, frame: Frame, guesses: Floats) -> Floats:
    if not cell:
        return guesses
    numeric = NumericCell(cell, frame)
    outside = np.flatnonzero(~numeric.contains(guesses))
    guesses[outside] = numeric.project(guesses[outside], rounds=12)[0]
    return guesses[numeric.contains(guesses, slack=1e-6)]


def _values(polynomials: Sequence[Polynomial], frame: Frame, y: Floats) -> Floats:
    if not polynomials:
        return np.zeros((len(y), 0))
    return Evaluator(list(map(frame.to_unit, polynomials)), frame.size)(y)
