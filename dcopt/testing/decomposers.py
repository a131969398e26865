"""The conformance checks for a `Decomposer`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dcopt.bmi.maps import MatrixMap
from dcopt.bmi.quadratic import QuadraticPart
from dcopt.decomposers.base import Decomposer, checked_split
from dcopt.model.problem import Maximize, Problem
from dcopt.model.variable import Variable
from dcopt.testing.runner import require, run_checks


def check_decomposer(decomposer: Decomposer) -> None:
    """Raise an `AssertionError` that lists every way in which `decomposer` breaks its contract."""
    shapes = {
        "a scalar product": (1, 1, [0], [1], 1.0),
        "a matrix product": (2, 3, [0, 1], [2, 3], 1.0),
        "squares": (2, 2, [0, 1], [0, 1], 1.0),
        "variables that are not the first": (1, 3, [7], [2, 4], 1.0),
        "large coefficients": (1, 2, [0], [1, 2], 1e6),
        "small coefficients": (1, 2, [0], [1, 2], 1e-6),
    }
    checks: dict[str, Callable[[], None]] = {
        f"splits {name}": partial(_splits, decomposer, _random_part(*shape))
        for name, shape in shapes.items()
    }
    run_checks(decomposer, checks | {"leads to a known optimum": partial(_solves, decomposer)})


def _random_part(
    rank: int, order: int, left: list[int], right: list[int], size: float
) -> QuadraticPart:
    random, factors = np.random.default_rng(0), []
    for variables, scale in ((left, size), (right, 1.0)):
        row, column, which = np.indices((rank, order, len(variables))).reshape(3, -1)
        values = scale * random.standard_normal(row.size)
        factors.append(MatrixMap((rank, order), row, column, np.array(variables)[which], values))
    return QuadraticPart(*factors)


def _splits(decomposer: Decomposer, part: QuadraticPart) -> None:
    first, second = (checked_split(decomposer, part).convex for _ in range(2))
    z = np.cos(np.arange(part.variables.max() + 1))
    grams = [side(z).T @ side(z) for side in (first, second)]
    require(
        np.allclose(grams[0], grams[1], atol=1e-6 * np.abs(grams[0]).max()),
        "two calls gave different splits",
    )


def _solves(decomposer: Decomposer) -> None:
    x, y = Variable(bounds=(0, 3)), Variable(bounds=(0, 3))
    result = Problem(Maximize(x + 2 * y), [x * y <= 1]).solve(
        start={x: 0.3, y: 2.0}, decomposer=decomposer
    )
    require(abs((result.objective or 0.0) - 19 / 3) < 1e-4, f"expected 19/3, but got {result}")
