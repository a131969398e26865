"""Linear algebra on lists of polynomials."""

from collections.abc import Sequence

from flint import fmpq, fmpq_mat

from dcopt_bc.algebra.monomials import terms_of
from dcopt_bc.problem.model import Polynomial


def combination(weights: Sequence[fmpq], polynomials: Sequence[Polynomial]) -> Polynomial:
    """The weighted sum."""
    terms = (weight * p for weight, p in zip(weights, polynomials, strict=True) if weight)
    return sum(terms, 0 * polynomials[0])


def relations(polynomials: Sequence[Polynomial]) -> list[list[fmpq]]:
    """A basis of the weights whose combination is zero.

    Each has weight 1 on a polynomial that depends on earlier ones, and none on later ones.
    """
    columns = [terms_of(polynomial) for polynomial in polynomials]
    rows = {monomial: row for row, monomial in enumerate({m for terms in columns for m in terms})}
    matrix = fmpq_mat(max(len(rows), 1), len(columns))
    for column, terms in enumerate(columns):
        for monomial, coefficient in terms.items():
            matrix[rows[monomial], column] = coefficient
    reduced, rank = matrix.rref()
    pivots: list[int] = []
    found = []
    for column in range(len(columns)):
        if len(pivots) < rank and reduced[len(pivots), column]:
            pivots.append(column)
            continue
        weights = [fmpq(int(index == column)) for index in range(len(columns))]
        for row, pivot in enumerate(pivots):
            weights[pivot] = -reduced[row, column]
        found.append(weights)
    return found


def expressed(target: Polynomial, polynomials: Sequence[Polynomial]) -> list[fmpq] | None:
    """Weights whose combination is `target`, or None if there are none."""
    return next(
        (weights[:-1] for weights in relations([*polynomials, -target]) if weights[-1]), None
    )


def echelon(polynomials: Sequence[Polynomial]) -> list[Polynomial]:
    """A basis of the same span in which no leading monomial occurs in another member."""
    basis: list[Polynomial] = []
    for polynomial in polynomials:
        for member in basis:
            polynomial = polynomial - polynomial[member.monomial(0)] * member
        if not polynomial.is_zero():
            polynomial = polynomial / polynomial.leading_coefficient()
            basis = [member - member[polynomial.monomial(0)] * polynomial for member in basis]
            basis.append(polynomial)
    return basis
