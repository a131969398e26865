"""The BMI that maximises λ, the least eigenvalue of all Gram matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

import dcopt
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.sos.faces import Face
from dcopt_bc.sos.matching import upper_triangle
from dcopt_bc.sos.system import CoefficientSystem


@dataclass(frozen=True)
class Normalization:
    """What keeps the solution from shrinking to zero, and from running away.

    Attributes:
        weights: Σ weights[k] · z[k] = 1. Without weights, the Gram diagonals have a mean of 1.
        bounds: The interval of each unknown that has one.
        positive: Weights of sums that must be at least λ.
    """

    weights: Mapping[int, float] = field(default_factory=dict)
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    positive: tuple[Mapping[int, float], ...] = ()


class MarginProblem:
    """A system on a face, as a BMI. Its variables are the unknowns, what is left of the rest, and λ.

    They hold each Gram matrix less λI, so that the cones are plain matrix variables. With a `cost` on
    the unknowns, it minimises that, and λ is `least`.
    """

    def __init__(
        self,
        system: CoefficientSystem,
        face: Face,
        normalization: Normalization,
        cost: Mapping[int, float],
        least: float,
    ) -> None:
        self._system, self._kept = system, face.alive.copy()
        self._kept[: system.unknowns] = True
        self._place, margin = np.cumsum(self._kept) - 1, int(self._kept.sum())
        lower, upper = np.full(margin + 1, -np.inf), np.r_[np.full(margin, np.inf), 1.0]
        for unknown, bounds in normalization.bounds.items():
            lower[unknown], upper[unknown] = bounds
        dead = np.flatnonzero(~face.alive[: system.unknowns])
        lower[dead] = upper[dead] = 0.0
        self._is_diagonal = np.zeros(system.size, dtype=bool)
        constraints = []
        for gram in in_time(system.grams):
            variables = face.variables(gram)
            self._is_diagonal[variables.diagonal()] = True
            order, (row, column) = len(variables), upper_triangle(len(variables))
            if order == 1 and gram.quadratic is None:
                lower[self._place[variables]] = 0.0
            elif order:
                entries = self._place[variables[row, column]]
                shape, minus = (order, order), np.full(row.size, -1.0)
                linear = dcopt.MatrixMap(shape, row, column, entries, minus)
                constraints.append(dcopt.MatrixInequality(np.zeros(shape), linear, gram.quadratic))
        for weights in normalization.positive:
            zeros, values = [0] * (len(weights) + 1), [1.0, *(-w for w in weights.values())]
            linear = dcopt.MatrixMap((1, 1), zeros, zeros, [margin, *weights], values)
            constraints.append(dcopt.MatrixInequality(np.zeros((1, 1)), linear))
        equalities = self._equalities(face, normalization.weights, margin)
        objective = np.r_[np.zeros(margin), -1.0]
        if cost:
            objective[[*cost, margin]], lower[margin], upper[margin] = (
                [*cost.values(), 0],
                least,
                least,
            )
        self.bmi = dcopt.BMI(
            objective, constraints, lower=lower, upper=upper, equalities=equalities
        )

    def values(self, point: Floats) -> Floats:
        """The system's variables at a point of the BMI."""
        values = np.zeros(self._system.size)
        values[self._kept] = point[:-1]
        return values + point[-1] * self._is_diagonal

    def with_margin(self, point: Floats, margin: float) -> Floats:
        """The point that has the same values, and this λ."""
        return np.r_[(self.values(point) - margin * self._is_diagonal)[self._kept], margin]

    def _equalities(
        self, face: Face, weights: Mapping[int, float], margin: int
    ) -> dcopt.AffineVector:
        system, live = self._system, face.alive[self._system.variable]
        used, row = np.unique(system.row[live], return_inverse=True)
        if weights:
            scaled, scales = np.array(list(weights)), np.array(list(weights.values()))
        else:
            scaled = np.flatnonzero(self._is_diagonal)
            scales = np.full(scaled.size, 1 / max(scaled.size, 1))
        row = np.r_[row, np.full(scaled.size, used.size)]
        variable, value = np.r_[system.variable[live], scaled], np.r_[system.value[live], scales]
        shifted = self._is_diagonal[variable]
        return dcopt.AffineVector(
            np.r_[np.zeros(used.size), -1.0],
            np.r_[row, row[shifted]],
            np.r_[self._place[variable], np.full(shifted.sum(), margin)],
            np.r_[value, value[shifted]],
        )
