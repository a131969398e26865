"""Polynomial feedback laws: as gains in a frame, and exactly with short coefficients."""

import numpy as np

from dcopt_bc.algebra.monomials import terms_of, up_to
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.kernel.automaton import Automaton, Polynomial
from dcopt_bc.questions.shortening import shortened
from dcopt_bc.simulation.swarm import Feedback

Controller = tuple[Polynomial, ...]
"""A polynomial in the state for each input."""

# How far a short coefficient may move a gain, as a share of that gain's size: coarsest first.
TOLERANCES, _SMALL_GAIN = (3e-2, 3e-3, 3e-4), 0.3


class Laws:
    """Those of one degree. Gains have a row for each input, and a column for each monomial.

    Both are in the frame's unit coordinates. Lower degrees come first.
    """

    def __init__(self, problem: Automaton, frame: Frame, degree: int) -> None:
        self.problem, self.frame, self.degree = problem, frame, degree
        self._monomials = up_to(range(len(problem.variables)), degree)
        self.basis = list(map(frame.monomial, self._monomials))
        self._values = frame.evaluator(list(map(frame.to_unit, self.basis)))

    def padded(self, gains: Floats) -> Floats:
        """Gains of a lower degree, as ones of this."""
        missing = np.zeros((*gains.shape[:-1], len(self.basis) - gains.shape[-1]))
        return np.concatenate([gains, missing], axis=-1)

    def feedback(self, gains: Floats) -> Feedback:
        """For a stack of gains, each with its own runs."""
        size = len(self.problem.variables)

        def applied(points: Floats) -> tuple[Floats, Floats]:
            slopes = self._values.jacobian(points)[..., :size]
            return self._values(points) @ gains.swapaxes(-1, -2), gains[:, None] @ slopes

        return applied

    def shortened(self, gains: Floats, tolerance: float) -> tuple[Controller, Floats]:
        """A controller near these gains with short coefficients in the user's units, and its gains."""
        laws, rows, frame = [], [], self.frame
        for row, index in zip(gains, self.problem.inputs, strict=True):
            centre, radius = frame.exact[0][index], frame.exact[1][index]
            values = float(radius) * row + float(centre) * (np.arange(row.size) == 0)
            slacks = tolerance * float(radius) * np.maximum(np.abs(row), _SMALL_GAIN)
            laws.append(law := shortened(self.basis, values, slacks))
            terms = terms_of((frame.to_unit(law) - centre) / radius)
            rows.append([float(terms.get(monomial, 0)) for monomial in self._monomials])
        return tuple(laws), np.array(rows)
