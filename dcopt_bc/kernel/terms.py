"""Polynomials term by term, at a cost that hardly grows with the variables that a term lacks."""

import re
from collections.abc import Iterable, Iterator
from itertools import compress, count
from time import thread_time

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from dcopt_bc.kernel.cutoff import in_time, require_time

Powers = list[tuple[int, int]]
"""The index and the exponent of each variable that occurs in a term."""

_FACTOR = re.compile(r"v(\d+)(?:\^(\d+))?")
_FEW_TERMS = 16
# Writing long coefficients down takes about this many times as long as getting them.
_WRITING_COST = 3


def coefficients(polynomial: fmpq_mpoly) -> list[fmpq]:
    """As FLINT's `coeffs`, which cannot be stopped, and is slow where the numbers are long."""
    if len(polynomial) <= _FEW_TERMS:
        return polynomial.coeffs()
    return list(map(polynomial.coefficient, in_time(range(len(polynomial)))))


def key_of(polynomial: fmpq_mpoly) -> str:
    """A text that is the same for equal polynomials. It is begun only if it can end in time."""
    require_time()
    if len(polynomial) > _FEW_TERMS:
        started = thread_time()
        coefficients(polynomial)
        require_time(_WRITING_COST * (thread_time() - started))
    return str(polynomial)


def sparse_terms(polynomial: fmpq_mpoly) -> Iterator[tuple[Powers, fmpq]]:
    """The terms, the leading one first. The variables must be named v0, v1 and so on."""
    values, size = coefficients(polynomial), polynomial.context().nvars()
    powers: Iterator[Powers]
    if size <= max((value.height_bits() for value in values), default=0) // 8 + 4:
        exponents = map(polynomial.monomial, range(len(values)))
        powers = ([(k, int(power)) for k, power in enumerate(own) if power] for own in exponents)
    else:
        # FLINT makes an object of every exponent, even of each 0. Its text leaves those out.
        texts = str(polynomial).split(" ")[: 2 * len(values) : 2]
        powers = ([(int(k), int(power or 1)) for k, power in _FACTOR.findall(t)] for t in texts)
    return in_time(zip(powers, values, strict=True))


def variables_of(*polynomials: fmpq_mpoly) -> set[int]:
    """The indices of the variables that occur."""
    found: set[int] = set()
    for polynomial in in_time(filter(None, polynomials)):
        found.update(compress(count(), polynomial.degrees()))
    return found


def summed(parts: Iterable[fmpq_mpoly], ring: fmpq_mpoly_ctx) -> fmpq_mpoly:
    """The sum. Adding parts of like length keeps a long sum from taking quadratic time."""
    partial: list[fmpq_mpoly] = []
    for part in in_time(parts):
        while partial and len(partial[-1]) <= 2 * len(part):
            part = part + partial.pop()
        partial.append(part)
    return sum(reversed(partial), ring.constant(0))
