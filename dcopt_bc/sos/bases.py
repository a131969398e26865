"""Chooses the monomial bases of the Gram matrices of one identity.

Level 0 exploits sparsity: its basis has only halves of the monomials that occur, and falls into
blocks along the cliques of the variables. Level 1 is the dense basis of least degree, and each
further level adds a degree. At every level, sign symmetry splits the blocks further.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

from dcopt_bc.algebra.graphs import cliques
from dcopt_bc.algebra.monomials import ONE, Monomial, degree, divides, factors, up_to, variable
from dcopt_bc.algebra.symmetry import ParityClasses
from dcopt_bc.kernel.cutoff import in_time, require_time
from dcopt_bc.kernel.limits import MOST_TERMS
from dcopt_bc.sos.generators import Generator

# With this few variables, a sparse basis saves little and proves less.
ALWAYS_DENSE = 3
# Above this degree of the basis, even those are sparse at level 0.
_HIGHEST_ALWAYS_DENSE = 7
_MOST_FOR_ONE_CLIQUE = 6
_WIDEST_LOCAL_ATOM = 4
# The products of the basis are listed. Each takes a byte for each variable, and this many more.
_BYTES_FOR_A_PRODUCT, _MOST_BYTES = 100, 1_000_000_000


class TooLarge(Exception):
    """A program would exceed a limit on its size. The message says which."""


class TooCostly(TooLarge):
    """The limit is that of a budget, which a retry can raise."""


@dataclass(frozen=True)
class Block:
    """A Gram matrix over `basis`, times `generator`, or times 1 for None."""

    generator: Generator | None
    basis: tuple[Monomial, ...]


@dataclass(frozen=True)
class Bases:
    """The Gram blocks of an identity, and the monomials of each equality's multiplier."""

    blocks: list[Block]
    multipliers: list[tuple[Generator, list[Monomial]]]


def choose_bases(
    support: Collection[Monomial],
    generators: Sequence[Generator],
    equalities: Sequence[Generator],
    level: int,
    largest: int,
    whole: Collection[Monomial] = (),
) -> Bases:
    """Bases that cover `support`. If monomials are given in `whole`, one block holds them all."""
    groups = [{i for m in in_time(g.terms) for i in factors(m)} for g in (*generators, *equalities)]
    variables = {i for m in in_time((*support, *whole)) for i in factors(m)}.union(*groups)
    top = max(1, (max(map(degree, in_time(support)), default=0) + 1) // 2, *map(degree, whole))
    if level or (len(variables) <= ALWAYS_DENSE and top <= _HIGHEST_ALWAYS_DENSE):
        top += max(level - 1, 0)
        if (order := comb(len(variables) + top, top)) > 4 * largest:
            raise TooLarge(f"a Gram matrix of order {order}")
        basis, parts = up_to(variables, top), [frozenset(variables)]
    else:
        fitting = [m for g in (*generators, *equalities) if g.degree <= 2 * top for m in g.terms]
        basis = _covering([*support, *fitting], {*whole, *map(variable, variables)})
        local = [group for group in groups if len(group) <= _WIDEST_LOCAL_ATOM]
        together = [factors(m) for m in in_time((*support, *fitting, *basis))]
        is_split = len(variables) > _MOST_FOR_ONE_CLIQUE and not whole
        parts = cliques(together + local) if is_split else [frozenset(variables)]
    by_first: dict[int, list[Monomial]] = {}
    for monomial in basis[1:]:
        by_first.setdefault(factors(monomial)[0], []).append(monomial)

    def within(part: frozenset[int]) -> list[Monomial]:
        own = (m for i in part for m in by_first.get(i, ()) if part.issuperset(factors(m)))
        return [ONE, *sorted(own, key=_graded)]

    members = list(map(within, in_time(parts)))
    order = max(map(len, members))
    if order**2 / 2 * (max(variables, default=0) + _BYTES_FOR_A_PRODUCT) > _MOST_BYTES:
        raise TooLarge(f"a Gram matrix of order {order}")
    covered = {a + b for block in members for k, a in in_time(enumerate(block)) for b in block[k:]}
    found = [(None, block) for block in members] + [
        (generator, local_basis)
        for generator, group in in_time(zip(generators, groups, strict=False))
        for local_basis in _localized(
            generator, [m for m, p in zip(members, parts, strict=True) if group <= p], covered
        )
    ]
    multipliers = [(equality, _multiples(equality, covered)) for equality in equalities]
    # Modulo an equality, multiples of its leading monomial are not needed.
    leading = [next(iter(equality.terms)) for equality, basis in multipliers if basis and not whole]
    even = [*support, *(m for g, _ in found + multipliers if g is not None for m in g.terms)]
    classes = ParityClasses(map(variable, variables) if whole else even)
    blocks = [
        Block(generator, part)
        for generator, block in found
        for part in _by_class(
            (m for m in in_time(block) if not any(divides(d, m) for d in leading)), classes
        )
    ]
    if (order := max(len(block.basis) for block in blocks)) > largest:
        raise TooLarge(f"a Gram matrix of order {order}")
    return Bases(blocks, [(g, [m for m in basis if not classes(m)]) for g, basis in multipliers])


def _graded(monomial: Monomial) -> tuple[int, Monomial]:
    require_time()
    return degree(monomial), monomial


def _splits(monomial: Monomial) -> list[tuple[Monomial, Monomial]]:
    """Ways to write the monomial as two of about equal degree, the most even one first."""
    singles = [variable(index) for index in factors(monomial)]
    halves = [sum(singles[1::2])]
    if 2 < len(singles) <= 6:
        halves += map(sum, combinations(singles, len(singles) // 2))
    return [(half, monomial - half) for half in dict.fromkeys(halves)]


def _covering(support: Iterable[Monomial], start: set[Monomial]) -> list[Monomial]:
    """A small basis, closed under division, with each monomial a product of two members."""
    options = [_splits(monomial) for monomial in in_time(sorted(set(support), key=_graded))]
    popularity = Counter(half for each in in_time(options) for pair in each for half in set(pair))
    basis = {ONE}

    def add(monomial: Monomial) -> None:
        if monomial not in basis:
            require_time()
            if len(basis) > MOST_TERMS:
                raise TooLarge("a basis with too many monomials")
            basis.add(monomial)
            for index in factors(monomial):
                add(monomial - variable(index))

    for monomial in start:
        add(monomial)
    for splits in in_time(options):
        # A square is kept as one: its coefficient then lies on the diagonal, where it helps.
        is_square = splits[0][0] == splits[0][1]
        costs = [sum(1 / popularity[half] for half in set(pair) - basis) for pair in splits]
        for half in splits[0 if is_square else costs.index(min(costs))]:
            add(half)
    return sorted(basis, key=_graded)


def _localized(
    generator: Generator, blocks: list[list[Monomial]], covered: set[Monomial]
) -> list[list[Monomial]]:
    """Bases for the generator's multiplier whose products with it stay within what is covered."""
    found: list[list[Monomial]] = []
    for block in blocks:
        members = set(block)
        usable = [
            m
            for m in in_time(block)
            if all(
                any(m + a in members and m + b in members for a, b in _splits(t)[:4])
                for t in generator.terms
            )
        ]
        if usable:
            found.append(usable)
    if not found:
        return [[ONE]] if covered.issuperset(generator.terms) else []
    kept: list[list[Monomial]] = []
    for basis in in_time(sorted(found, key=len, reverse=True)):
        if not any(set(basis) <= set(other) for other in kept):
            kept.append(basis)
    return kept


def _multiples(equality: Generator, covered: set[Monomial]) -> list[Monomial]:
    leading = next(iter(equality.terms))
    quotients = (monomial - leading for monomial in in_time(covered) if divides(leading, monomial))
    fitting = (q for q in quotients if all(q + t in covered for t in equality.terms))
    return sorted(fitting, key=_graded)


def _by_class(basis: Iterable[Monomial], classes: ParityClasses) -> list[tuple[Monomial, ...]]:
    parts: dict[int, list[Monomial]] = {}
    for monomial in basis:
        parts.setdefault(classes(monomial), []).append(monomial)
    return [tuple(part) for part in parts.values()]
