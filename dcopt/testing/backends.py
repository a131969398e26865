"""The conformance checks for a `ConvexSubproblemSolver`."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import numpy as np
from scipy.sparse import csc_array

from dcopt.conic.audit import optimality_error, solve_audited
from dcopt.conic.cones import pack, project
from dcopt.conic.program import Cones, ConicProgram, ConicSolution, ConicStatus
from dcopt.conic.solver import ConvexSubproblemSolver
from dcopt.support.arrays import Floats
from dcopt.testing.runner import require, run_checks


def check_backend(backend: ConvexSubproblemSolver, tolerance: float = 1e-5) -> None:
    """Raise an `AssertionError` that lists every way in which `backend` breaks its contract.

    `tolerance` is for the relative residuals and the gap.
    """
    programs = {
        "linear cones": Cones(zero=2, nonnegative=8),
        "second-order cones": Cones(second_order=(3, 6)),
        # Order 3 is the least at which the possible layouts differ.
        "a dense PSD cone": Cones(psd=(4,)),
        "all cones at once": Cones(1, 3, (4,), (3, 2)),
    }
    checks: dict[str, Callable[[], None]] = {
        f"solves {name}": partial(_solves, backend, *_with_known_optimum(cones), tolerance)
        for name, cones in programs.items()
    }
    # Both [[x, 1], [1, -x]] ⪰ 0, and the least x with [[1, 0], [0, -x]] ⪰ 0.
    for status, constant, slope in (
        (ConicStatus.INFEASIBLE, [[0.0, 1.0], [1.0, 0.0]], [-1.0, 1.0]),
        (ConicStatus.UNBOUNDED, [[1.0, 0.0], [0.0, 0.0]], [0.0, 1.0]),
    ):
        matrix = csc_array(pack(np.diag(slope))[:, None])
        program = ConicProgram(np.ones(1), matrix, pack(np.array(constant)), Cones(psd=(2,)))
        checks[f"certifies an {status} program"] = partial(_certifies, backend, program, status)
    run_checks(backend, checks)


def _with_known_optimum(cones: Cones) -> tuple[ConicProgram, float]:
    """A random program built around a complementary pair of slack and dual."""
    random = np.random.default_rng(cones.rows)
    matrix, x = random.standard_normal((cones.rows, 3)), random.standard_normal(3)
    mixed: Floats = random.standard_normal(cones.rows)
    slack = project(mixed, cones)
    cost = -matrix.T @ (slack - mixed)
    return ConicProgram(cost, csc_array(matrix), matrix @ x + slack, cones), float(cost @ x)


def _solves(
    backend: ConvexSubproblemSolver, program: ConicProgram, optimum: float, tolerance: float
) -> None:
    copy = deepcopy(program)
    answer, again = backend.solve(copy), backend.solve(copy, time_limit=60.0)
    require(isinstance(answer, ConicSolution), f"it returned a {type(answer).__name__}")
    require(
        answer.status is ConicStatus.OPTIMAL, f"its status is {answer.status} ({answer.message})"
    )
    assert answer.x is not None and again.x is not None, "it returned no x"
    value = float(program.c @ answer.x)
    require(
        abs(value - optimum) <= tolerance * (1 + abs(optimum)),
        f"it found {value:.8g}, not {optimum:.8g}",
    )
    error = optimality_error(program, answer)
    require(
        error <= tolerance, f"its residuals reach {error:.2g}: check y's sign and the PSD layout"
    )
    require(
        np.allclose(answer.x, again.x, atol=100 * tolerance), "two calls gave different answers"
    )
    pairs = (program.c, copy.c), (program.b, copy.b), (program.A.toarray(), copy.A.toarray())
    require(all(np.array_equal(*pair) for pair in pairs), "it changed the program")


def _certifies(backend: ConvexSubproblemSolver, program: ConicProgram, status: ConicStatus) -> None:
    claimed = backend.solve(deepcopy(program)).status
    require(claimed is status, f"its status is {claimed}")
    require(solve_audited(backend, program).status is status, "its certificate does not hold")
