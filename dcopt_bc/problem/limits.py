"""Limits on input, and arithmetic that refuses to exceed them before it starts."""

from collections.abc import Sequence
from math import comb, prod

from flint import fmpq_mpoly

from dcopt_bc.problem.errors import LimitError

LARGEST_PROBLEM_FILE = 2_000_000
LARGEST_CERTIFICATE_FILE = 50_000_000
MOST_VARIABLES = 1000
DEEPEST_NESTING = 60
HIGHEST_DEGREE = 100
MOST_TERMS = 100_000
MOST_DIGITS = 10_000
MOST_CELLS = 1000
LARGEST_BASIS = 200

_MOST_BITS = MOST_DIGITS * 10 // 3
_MOST_WORK = 50_000_000


def bits(polynomial: fmpq_mpoly) -> int:
    """The size of the longest coefficient."""
    return max((coefficient.height_bits() for coefficient in polynomial.coeffs()), default=0)


def product(first: fmpq_mpoly, second: fmpq_mpoly) -> fmpq_mpoly:
    """The product, if it is within the limits."""
    pairs = len(first) * len(second)
    degree = int(first.total_degree() + second.total_degree())
    size = bits(first) + bits(second)
    terms = pairs if pairs <= 1000 else min(pairs, _monomial_count((first, second), degree))
    _require(degree, terms, size, pairs * (1 + size // 64))
    return first * second


def power(base: fmpq_mpoly, exponent: int) -> fmpq_mpoly:
    """The power, if it is within the limits."""
    if exponent > _MOST_BITS:
        raise LimitError(f"an exponent is too large; the limit on the degree is {HIGHEST_DEGREE}")
    _require(int(base.total_degree()) * exponent, 1, max(bits(base) - 1, 0) * exponent, 1)
    if exponent < 2 or len(base) < 2:
        return base**exponent
    half = power(base, exponent // 2)
    return product(product(half, half), base ** (exponent % 2))


def composed(polynomial: fmpq_mpoly, values: Sequence[fmpq_mpoly]) -> fmpq_mpoly:
    """The polynomial with a value put in for each variable, if that is within the limits."""
    used = [value for value, top in zip(values, polynomial.degrees(), strict=True) if top > 0]
    order = max(int(polynomial.total_degree()), 0)
    degree = order * max((int(value.total_degree()) for value in used), default=0)
    spread = prod(sorted((len(value) for value in used), reverse=True)[:1] * order)
    terms = min(len(polynomial) * spread, _monomial_count(used, max(degree, 0)))
    size = bits(polynomial) + order * max(map(bits, used), default=0)
    _require(degree, terms, size, terms * min(len(polynomial), spread) * (1 + size // 64))
    return polynomial.compose(*values)


def _monomial_count(polynomials: Sequence[fmpq_mpoly], degree: int) -> int:
    tops = zip(*(polynomial.degrees() for polynomial in polynomials), strict=True)
    variables = sum(max(top) > 0 for top in tops)
    return comb(variables + degree, variables)


def _require(degree: int, terms: int, size: int, work: int) -> None:
    if degree > HIGHEST_DEGREE:
        raise LimitError(f"the degree {degree} is above the limit of {HIGHEST_DEGREE}")
    if size > _MOST_BITS:
        raise LimitError(f"a number has more digits than the limit of {MOST_DIGITS}")
    if terms > MOST_TERMS or work > _MOST_WORK:
        raise LimitError(f"a polynomial is too large; the limit is {MOST_TERMS} short terms")
