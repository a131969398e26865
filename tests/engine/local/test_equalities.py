"""Equalities with products."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import dcopt
from dcopt.bmi.pairs import opposite_pairs
from tests.builders import haverly

WAYS = [{}, {"newton": False}, {"accelerate": False}, {"decomposer": "eigen", "newton": False}]


@pytest.mark.parametrize("options", WAYS, ids=str)
@pytest.mark.parametrize("as_two", [False, True])
def test_the_least_point_of_a_circle(options, as_two):
    z = dcopt.Variable(2)
    circle = [z @ z <= 1, 3 * z @ z >= 3] if as_two else [z @ z == 1]
    result = dcopt.Problem(dcopt.Minimize(z @ [3, 4]), circle).solve(**options)
    assert (result.status, result.objective) == ("converged", pytest.approx(-5, abs=1e-4))
    for iterate in result.history:
        assert iterate.point @ iterate.point == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("options", WAYS[:2], ids=str)
def test_a_pooling_problem_ends_at_a_local_optimum(options):
    result = haverly().solve(**options)
    assert result.status == "converged"
    assert min(abs(result.objective - best) for best in (-400, -100, 0)) < 1e-2


def test_a_start_off_the_equality_chooses_the_branch():
    x, y = dcopt.Variable(), dcopt.Variable()
    problem = dcopt.Problem(dcopt.Minimize(x * x + y * y), [x * y == 4])
    for side in (1, -1):
        assert problem.solve(start={x: 5 * side, y: 3 * side})[x] == pytest.approx(
            2 * side, rel=1e-3
        )


def test_a_riccati_equation():
    A, B, P = (
        np.array([[0, 1], [2, -1]]),
        np.array([[0], [1]]),
        dcopt.Variable((2, 2), symmetric=True),
    )
    equation = A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(2) == 0
    result = dcopt.Problem(None, [equation, P >> 0]).solve()
    np.testing.assert_allclose(result[P], solve_continuous_are(A, B, np.eye(2), 1), rtol=1e-6)


def test_an_equality_that_cannot_hold_gives_no_point():
    x = dcopt.Variable(bounds=(-3, 3))
    problem = dcopt.Problem(dcopt.Minimize(x), [x * x + 1e-3 == 0])
    assert problem.solve().status == "not_found"
    assert problem.solve(search=dcopt.GlobalMinimizer()).status == "infeasible"


def test_only_true_opposites_are_paired():
    x, y = dcopt.Variable(), dcopt.Variable()
    rows = [x * y <= 1, x * y >= 1 - 1e-9, x * y + 1e-9 * x >= 1, x * y <= 1, 2 * y * x >= 2]
    [pair] = opposite_pairs(dcopt.Problem(None, rows).bmi)
    assert (pair.second, pair.ratio) == (4, pytest.approx(2))


def test_a_file_keeps_an_equality(tmp_path):
    dcopt.write_bmi(haverly().bmi, tmp_path / "pool.json")
    result = dcopt.solve(dcopt.read_bmi(tmp_path / "pool.json"), search=dcopt.GlobalMinimizer())
    assert (result.status, result.objective) == ("optimal", pytest.approx(-400, rel=1e-3))
