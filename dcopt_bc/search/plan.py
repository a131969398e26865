"""The order of the steps: cheap and likely ones first."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dcopt_bc.barriers.recipe import CONSTANTS, NECESSARY_SLACK, Recipe
from dcopt_bc.geometry.intervals import box_of
from dcopt_bc.options import Options
from dcopt_bc.problem.model import Automaton, Template
from dcopt_bc.proofs.knowledge import Knowledge
from dcopt_bc.search.steps import Algebra, Barrier, Parameters, Simulation, Step

_SPARSE_FROM = 9


def plan(
    automaton: Automaton, options: Options, seconds: float, known: Callable[[], Knowledge]
) -> Iterator[Step]:
    """The steps for a search that may take `seconds`. `known` gives what is proved so far."""
    if options.method == "auto" and automaton.barrier is None and not options.is_specialised:
        return _open_plan(automaton, seconds, known)
    return _fixed_plan(automaton, options, seconds)


def given_degree(automaton: Automaton) -> int | None:
    """The degree of the barrier that the problem asks for."""
    barrier = automaton.barrier
    if isinstance(barrier, Template):
        return max(int(member.total_degree()) for member in (barrier.fixed, *barrier.free))
    return barrier


def _fixed_plan(automaton: Automaton, options: Options, seconds: float) -> Iterator[Step]:
    """One barrier for all pieces, of the given form or by the given method."""
    given, method = given_degree(automaton), options.method
    degrees = (1, 2, 4, 6) if given is None else (given,)
    base = Recipe(
        0, lie_order=options.lie_order, slack=NECESSARY_SLACK * (options.encoding == "necessary")
    )
    base = replace(base, smt=base.slack > 0 or base.lie_order > 1)
    if method == "paper":
        rounds = [
            [replace(base, level=1, constants=(-0.1,), plain=True, multiplier_degree=e)]
            for e in (0, 1, 2)
        ]
    elif method in ("convex", "exponential"):
        base = replace(
            base,
            constants=(0.0,)
            if method == "convex"
            else (*CONSTANTS, -0.3, 0.3, -3.0, -0.03, -0.001),
        )
        rounds = [[replace(base, level=level)] for level in (0, 1, 2, 3)]
    elif method == "branch-and-bound":
        rounds = [
            [replace(base, multiplier_degree=0, search=True, smt=True, constants=CONSTANTS[:1])]
        ]
    else:
        steps = replace(base, multiplier_degree=0)
        rounds = [
            [steps, replace(steps, multiplier_degree=1)],
            [replace(steps, level=1), replace(steps, level=2, multiplier_degree=2)],
            [
                replace(base, level=3, smt=True),
                replace(steps, level=1, smt=True, multiplier_degree=-9),
            ],
            [
                replace(steps, slack=NECESSARY_SLACK, smt=True),
                replace(steps, search=True, smt=True),
            ],
        ]
        if (
            len(automaton.variables) >= _SPARSE_FROM
            and not isinstance(automaton.barrier, Template)
            and given != 1
        ):
            rounds[0].insert(0, replace(base, coupled=True, constants=_SPARSE_CONSTANTS))
        elif len(automaton.variables) > 4:
            rounds[0].insert(0, base)
    share = (1.0 if method in ("paper", "branch-and-bound") else 0.4) / len(degrees)
    for number, recipes in enumerate(rounds):
        for degree in degrees:
            yield from (
                Barrier(share * seconds, replace(recipe, degree=degree)) for recipe in recipes
            )
        if number < 2:
            yield Simulation(seconds / 15, 30.0 * (1 + number))
    yield Simulation(seconds / 10, 200.0)


_SPARSE_CONSTANTS = (-0.01, -0.001, -0.1, 0.0, -1.0)


def _open_plan(
    automaton: Automaton, seconds: float, known: Callable[[], Knowledge]
) -> Iterator[Step]:
    unit, size = seconds / 30, len(automaton.variables)

    def is_bounded() -> bool:
        cells = [cell for mode in range(len(automaton.modes)) for cell in known().cells(mode)]
        return all(
            np.isfinite(box_of(cell, automaton.ring.nvars()))[:, :size].all() for cell in cells
        )

    def barriers(time: float, degree: int, fence: float, **choices: object) -> Iterator[Step]:
        """Inside a box where the domain is open, and on the whole domain."""
        recipe = Recipe(degree, **choices)  # type: ignore[arg-type]
        for own in (None, fence) if is_bounded() else (fence, None):
            yield Barrier(time * unit, replace(recipe, fence=own))

    yield Parameters(2 * unit)
    sparse = [Recipe(2, coupled=True, constants=_SPARSE_CONSTANTS)] * (size >= _SPARSE_FROM)
    if is_bounded():
        yield from (Barrier(10 * unit, recipe) for recipe in (Recipe(1), *sparse))
        yield Barrier(2 * unit, Recipe(2))
    yield Simulation(0.6 * min(unit, 3.0), 20.0, optimise=False)
    yield Algebra(3 * unit)
    yield from barriers(1, 1, 1.6)
    yield from (Barrier(6 * unit, recipe) for recipe in sparse)
    yield from barriers(2, 2, 1.6)
    yield Simulation(unit, 30.0)
    yield from barriers(2, 4, 1.6)
    yield Algebra(3 * unit, smt=True)
    yield from barriers(1, 1, 1.6, multiplier_degree=0)
    yield from barriers(1.5, 2, 1.6, multiplier_degree=0, smt=True)
    yield from barriers(2, 2, 3.0, level=1, wide=True)
    yield from barriers(2, 3, 3.0)
    yield from barriers(3, 4, 1.6, multiplier_degree=0)
    yield from barriers(3, 6, 1.6)
    yield Simulation(2 * unit, 100.0)
    yield from barriers(4, 4, 3.0, level=1, multiplier_degree=0, wide=True)
    yield from barriers(4, 2, 1.3, level=2, multiplier_degree=2, smt=True)
    yield from barriers(6, 6, 1.6, multiplier_degree=0)
    yield from barriers(6, 8, 1.6)
    yield Algebra(8 * unit, smt=True)
    yield Simulation(3 * unit, 300.0)
    for degree in (2, 4, 6, 8, 10):
        yield from barriers(15, degree, 1.3, level=1, multiplier_degree=0, wide=True)
