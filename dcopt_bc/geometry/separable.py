"""Bounds from an atom that is a sum of polynomials in one variable each, such as x² + y⁸ ≤ 1.

A frame that misses such a set by a little makes its coefficients differ by very much.
"""

from collections import defaultdict
from typing import Any

from flint import fmpq, fmpq_poly

from dcopt_bc.algebra.monomials import ONE, factors, terms_of
from dcopt_bc.algebra.rationals import exactly
from dcopt_bc.kernel.automaton import Polynomial
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.limits import bits

# Roots are found in one go, so only for polynomials up to this size.
_HIGHEST_DEGREE, _MOST_BITS = 40, 400


def separable_intervals(polynomial: Polynomial) -> list[tuple[int, float, float]]:
    """Each variable with its range where the polynomial is not negative, if it is of that kind."""
    if not 2 < polynomial.total_degree() <= _HIGHEST_DEGREE or bits(polynomial) > _MOST_BITS:
        return []
    terms, parts = terms_of(polynomial), defaultdict[int, fmpq_poly](fmpq_poly)
    constant = terms.pop(ONE, fmpq(0))
    for monomial, coefficient in in_time(terms.items()):
        if len(set(own := factors(monomial))) > 1:
            return []
        parts[own[0]] += fmpq_poly([0] * len(own) + [coefficient])
    if any(part.degree() % 2 or part[part.degree()] > 0 for part in parts.values()):
        return []
    tops = {
        k: max(u(exactly(x)) for x in _real_roots(u.derivative()))
        for k, u in in_time(parts.items())
    }
    total = sum(tops.values(), constant)
    ends = {k: _real_roots(u + total - tops[k]) for k, u in in_time(parts.items())}
    return [(index, min(roots), max(roots)) for index, roots in ends.items() if roots]


def _real_roots(polynomial: fmpq_poly) -> list[float]:
    # FLINT's stubs leave out the multiplicities.
    roots: list[Any] = polynomial.complex_roots()
    return [float(root.real) for root, _ in roots if root.imag.is_zero()]
