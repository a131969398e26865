"""The conditions under which no run leaves p ≥ 0 within some walls, or is unsafe there."""

from collections.abc import Iterator

from dcopt_bc.algebra.work import Budget
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.questions.basin import change
from dcopt_bc.questions.posing import ONE, Poser, degree_of
from dcopt_bc.sos.constraint import Linear, linear_sum

_LEAST_COFACTOR_DEGREE = 2


def require_outside(poser: Poser, p: Linear, cells: Iterator[Cell]) -> None:
    """p < 0 on each cell that is not empty."""
    for cell in cells:
        if not poser.refuter.refute(cell, Budget(1.0)):
            poser.require(cell, linear_sum((-1, p)))


def exits(poser: Poser, walls: Cell) -> Iterator[Cell]:
    """Where a run could leave the walls."""
    problem = poser.problem
    moving = tuple(Atom(atom.polynomial, ">=") for atom in walls) + problem.disturbance_bounds()
    for atom in walls:
        wall, rate = atom.polynomial, change(problem, atom.polynomial)
        if problem.is_discrete:
            yield *moving, Atom(-wall - rate, ">=")
        else:
            yield *moving, Atom(wall, "=="), Atom(-rate, ">=")


def cofactor(poser: Poser, p: Linear, walls: Cell, extra: int = 0) -> dict[int, Polynomial]:
    """A new unknown v for p' ≥ v·p. A step needs p(next) ≥ μ·p, so 1 + v may not be negative."""
    top, own = degree_of(poser.change(p)), degree_of(p)
    v = poser.unknown(poser.monomials(max(top + top % 2 - own, _LEAST_COFACTOR_DEGREE) + extra))
    if poser.problem.is_discrete:
        poser.require(walls, {ONE: poser.one / poser.rate, **v})
    return v
