"""First integrals and Darboux polynomials: those p with p' = cofactor · p."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from math import comb

from flint import fmpq, fmpq_mat

from dcopt_bc.algebra.monomials import from_terms, up_to, variables_of
from dcopt_bc.algebra.spans import combination, relations
from dcopt_bc.problem.model import Mode, Polynomial

_MOST_MONOMIALS = 260
_MOST_EXTACTIC_TERMS = 3000


def irreducible_factors(polynomial: Polynomial) -> list[Polynomial]:
    """The distinct nonconstant factors. A very large polynomial is left whole."""
    if polynomial.is_constant():
        return []
    return (
        [polynomial]
        if len(polynomial) > _MOST_EXTACTIC_TERMS
        else [f for f, _ in polynomial.factor()[1]]
    )


def cofactor_of(mode: Mode, polynomial: Polynomial) -> Polynomial | None:
    """The cofactor, if the polynomial has one."""
    quotient, remainder = divmod(mode.derivative(polynomial), polynomial)
    return quotient if remainder.is_zero() else None


class DarbouxSpaces:
    """For any cofactor, the Darboux polynomials in some variables, up to an affordable degree."""

    def __init__(self, mode: Mode, variables: Collection[int], most: int = _MOST_MONOMIALS) -> None:
        top = max((d for d in range(1, 7) if comb(len(variables) + d, d) <= most), default=1)
        ring = mode.flow[0].context()
        self._monomials = [from_terms(ring, {m: fmpq(1)}) for m in up_to(variables, top)]
        self._derivatives = [mode.derivative(monomial) for monomial in self._monomials]

    def __call__(self, cofactor: Polynomial) -> list[Polynomial]:
        """A basis, by rising degree."""
        pairs = zip(self._derivatives, self._monomials, strict=True)
        images = [derivative - cofactor * monomial for derivative, monomial in pairs]
        return [combination(weights, self._monomials) for weights in relations(images)]


def extactic_factors(mode: Mode, variables: Collection[int], degree: int) -> Iterator[Polynomial]:
    """Every Darboux polynomial up to `degree` divides the extactic determinant, unless that is 0."""
    ring, count = mode.flow[0].context(), comb(len(variables) + degree, degree) - 1
    growth = max(int(mode.flow[index].total_degree()) for index in variables) - 1
    top = count * degree + max(growth, 0) * count * (count + 1) // 2
    if count > 6 or top > 60 or comb(len(variables) + top, top) > _MOST_EXTACTIC_TERMS:
        return
    rows = [[from_terms(ring, {m: fmpq(1)}) for m in up_to(variables, degree)[1:]]]
    for _ in range(count):
        rows.append([mode.derivative(entry) for entry in rows[-1]])
    for factor in irreducible_factors(_determinant(rows[1:])):
        if factor.total_degree() <= 2 * degree and cofactor_of(mode, factor) is not None:
            yield factor


def linearized(mode: Mode, point: Sequence[fmpq]) -> Mode:
    """The mode whose flow is the Jacobian at `point` times the distance from that point."""
    gens = mode.flow[0].context().gens()
    flow = (
        sum((f.derivative(k)(*point) * (gens[k] - point[k]) for k in variables_of(f)), 0 * f)
        for f in mode.flow
    )
    return replace(mode, flow=tuple(flow))


def constant_cofactors(mode: Mode, variables: Collection[int]) -> set[fmpq]:
    """The rational eigenvalues of the flow's linear part, and the rational sums of conjugate pairs."""
    ring, order = mode.flow[0].context(), sorted(variables)
    entries = [mode.flow[row][ring.gen(column).monomial(0)] for row in order for column in order]
    factors = fmpq_mat(len(order), len(order), entries).charpoly().factor()[1]
    return {-f[f.degree() - 1] / f[f.degree()] for f, _ in factors if f.degree() <= 2}


def independent(polynomials: Sequence[Polynomial]) -> list[Polynomial]:
    """Those that are no function of earlier ones, judged by their gradients at one odd point."""
    if not polynomials:
        return []
    ring, variables = polynomials[0].context(), variables_of(*polynomials)
    point = [fmpq(pow(7, index + 3, 101) + 2, 53) for index in range(ring.nvars())]
    gradients = [
        sum((p.derivative(v)(*point) * ring.gen(v) for v in variables), ring.constant(0))
        for p in polynomials
    ]
    dependent = {max(i for i, w in enumerate(weights) if w) for weights in relations(gradients)}
    return [polynomial for index, polynomial in enumerate(polynomials) if index not in dependent]


def _determinant(rows: list[list[Polynomial]]) -> Polynomial:
    """Bareiss's elimination, up to sign. FLINT has no matrices of such polynomials."""
    previous = rows[0][0] ** 0
    while len(rows) > 1:
        rows.sort(key=lambda row: row[0].is_zero())
        (pivot, *head), rest = rows[0], rows[1:]
        if pivot.is_zero():
            return pivot
        rows = [
            [(pivot * a - row[0] * b) / previous for a, b in zip(row[1:], head, strict=True)]
            for row in rest
        ]
        previous = pivot
    return rows[0][0]
