"""Evaluates several polynomials, and their gradients, at many points at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from dcopt.support.arrays import Floats
from dcopt_bc.algebra.monomials import Monomial, factors, terms_of, variable
from dcopt_bc.problem.model import Polynomial


class Evaluator:
    """Points are the last axis of an array, and have `size` coordinates."""

    def __init__(self, polynomials: Sequence[Polynomial], size: int) -> None:
        self._size, self._count = size, len(polynomials)
        self._terms = [
            (output, monomial, float(coefficient))
            for output, polynomial in enumerate(polynomials)
            for monomial, coefficient in terms_of(polynomial).items()
        ]
        self._values = _Sums(self._terms, self._count, size)

    def __call__(self, points: Floats) -> Floats:
        return self._values(points)

    def jacobian(self, points: Floats) -> Floats:
        """For each point, a row for each polynomial."""
        return self._slopes(points).reshape(*points.shape[:-1], self._count, self._size)

    @cached_property
    def _slopes(self) -> "_Sums":
        terms = [
            (output * self._size + index, monomial - variable(index), coefficient)
            for output, monomial, coefficient in self._terms
            for index in factors(monomial)
        ]
        return _Sums(terms, self._count * self._size, self._size)


class _Sums:
    def __init__(self, terms: list[tuple[int, Monomial, float]], count: int, size: int) -> None:
        places = {m: place for place, m in enumerate(dict.fromkeys(term[1] for term in terms))}
        width = max((len(factors(monomial)) for monomial in places), default=0)
        # Short monomials are padded with an extra coordinate that is 1.
        padded = [(factors(monomial) + (size,) * width)[:width] for monomial in places]
        self._factors = np.array(padded, dtype=np.intp).reshape(len(places), width).T
        rows = np.array([places[term[1]] for term in terms], dtype=np.intp)
        columns = np.array([term[0] for term in terms], dtype=np.intp)
        values = np.array([term[2] for term in terms])
        if len(places) * count > 20_000:
            self._weights = sparse.csr_array((values, (rows, columns)), shape=(len(places), count))
        else:
            self._weights = np.zeros((len(places), count))
            np.add.at(self._weights, (rows, columns), values)

    def __call__(self, points: Floats) -> Floats:
        extended = np.empty((*points.shape[:-1], points.shape[-1] + 1))
        extended[..., :-1], extended[..., -1] = points, 1.0
        return np.multiply.reduce(extended[..., self._factors], axis=-2) @ self._weights
