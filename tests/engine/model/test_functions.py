"""Functions of expressions, against NumPy's values and against optima that are known by hand."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcopt
from dcopt import Maximize, Minimize, Problem, Variable

P, x, t = Variable((2, 2), symmetric=True, name="P"), Variable(3, name="x"), Variable(name="t")
M = np.array([[2.0, 1.0], [1.0, 3.0]])
V = np.array([1.0, -2.0, 2.0])


@pytest.fixture(scope="module")
def fixed():
    return Problem(None, [P == M, x == V, t == 4]).solve()


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (dcopt.diag(x), np.diag(V)),
        (dcopt.diag(P), [2, 3]),
        (dcopt.diag([t, 1, x[1]]), np.diag([4, 1, -2])),
        (dcopt.kron(P, P), np.kron(M, M)),
        (dcopt.hstack([x, t, 5]), [1, -2, 2, 4, 5]),
        (dcopt.vstack([P, x[:2]]), [*M, [1, -2]]),
        (dcopt.quad_form(x[:2], M), 10),
        (dcopt.quad_form(V[:2, None], P), 10),
        (dcopt.lambda_max(P), (5 + 5**0.5) / 2),
        (abs(x), [1, 2, 2]),
        (dcopt.abs(t - 5), 1),
        (np.abs(P - 2), [[0, 1], [1, 1]]),
        (np.max(P, axis=0), [2, 3]),
        (np.minimum(x, 0), [0, -2, 0]),
        (2 * dcopt.norm(x) + dcopt.norm(P, "fro") - t, 2 + 15**0.5),
        (dcopt.norm(x) ** 2, 9),
        (dcopt.norm(x, 1), 5),
        (dcopt.norm(x, np.inf), 2),
        (dcopt.norm(P[:, :1], 1), 3),
        (dcopt.norm(P[:, :1], "inf"), 2),
        (dcopt.log_det(P), np.log(5)),
        (dcopt.geo_mean(dcopt.diag(P), [1, 2]), 18 ** (1 / 3)),
        (dcopt.bmat([[P, x[:2]], [x[:2].T, 1]]), [[2, 1, 1], [1, 3, -2], [1, -2, 1]]),
        (dcopt.bmat([[t, x[:2]], [x[1:], P]]), [[4, 1, -2], [-2, 2, 1], [2, 1, 3]]),
        (dcopt.bmat([[0, x[:2]], [x[1:], P]]), [[0, 1, -2], [-2, 2, 1], [2, 1, 3]]),
        (dcopt.bmat([[x, x]]), np.c_[V, V]),
    ],
    ids=lambda item: str(item)[:30],
)
def test_values(fixed, expression, value):
    np.testing.assert_allclose(fixed[expression], value, atol=1e-7)


def test_sizes_and_plain_numbers():
    assert (len(x), len(P), P.size, t.size, P.ndim, bool(t)) == (3, 2, 4, 1, 2, True)
    with pytest.raises(TypeError, match="no length"):
        len(t)
    assert dcopt.abs(-2) == 2 and type(dcopt.hstack([V, V])) is type(dcopt.diag(V)) is np.ndarray


CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 3**0.5 / 2]])


@pytest.mark.parametrize(
    ("objective", "constraints", "best"),
    [
        # Fermat's point of an equilateral triangle is its centre.
        (Minimize(sum(dcopt.norm(x[:2] - corner) for corner in CORNERS)), [], 3**0.5),
        (Minimize(abs(x - V).sum() + 2 * dcopt.norm(x, 1)), [], 5),
        (Minimize(dcopt.lambda_max(P)), [dcopt.trace(P) == 4, P[0, 1] == 1], 3),
        (Maximize(x.sum()), [dcopt.norm(x) + dcopt.norm(x, "inf") <= 1 + 3**0.5], 3),
        (Minimize(t), [np.maximum(dcopt.norm(x - V), dcopt.norm(x)) <= t], 1.5),
        (Minimize(dcopt.trace(P)), [dcopt.norm(x) * np.eye(2) << P, x == V], 6),
        (Maximize(dcopt.geo_mean(x)), [x @ [1, 2, 4] <= 6], 1),
        (Maximize(dcopt.geo_mean(x, [1, 0, 4])), [x[0] + x[2] <= 5], 4**0.8),
        (Maximize(2 * dcopt.log_det(P) + 1), [P << M], 2 * np.log(5) + 1),
        (Minimize(dcopt.trace(P)), [dcopt.log_det(P) >= 2], 2 * np.e),
        (Minimize(dcopt.trace(M @ P) - dcopt.log_det(P)), [], 2 + np.log(5)),
        (Maximize(t), [dcopt.log_det(P) + dcopt.log_det(x[0]) >= t, P << M, x <= 7], np.log(35)),
    ],
    ids=lambda item: str(item)[:40],
)
def test_convex_optima(objective, constraints, best):
    result, sign = Problem(objective, constraints).solve(), 1 - 2 * isinstance(objective, Maximize)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    assert sign * result.bound <= sign * best + 1e-12
    assert result.objective == result[objective.expression]


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_logarithm_alone_is_exact_at_any_scale(unit):
    problem, best = Problem(Maximize(dcopt.log_det(P)), [P << unit * M]), np.log(5 * unit**2)
    result = problem.solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-4))
    assert best <= result.bound <= best + 1e-3


@settings(max_examples=8)
@given(st.floats(-8, 8))
def test_a_logarithm_in_a_sum_is_never_overstated(exponent):
    level = Variable()
    result = Problem(Maximize(level), [dcopt.log_det(t) >= level, t <= 10**exponent]).solve()
    assert result.objective == pytest.approx(exponent * np.log(10), abs=1e-4)
    assert result.bound is None or result.bound >= exponent * np.log(10)


def test_a_point_that_only_the_approximation_allows_is_withdrawn():
    level = Variable()
    result = Problem(Maximize(level), [dcopt.log_det(t) >= level, t == 1e-40]).solve()
    assert result.point is None or result.objective <= np.log(1e-40) + 1e-3


def test_the_least_invariant_ellipsoid():
    rate = Variable(bounds=(0, None))
    stays = dcopt.bmat([[-2 * P + rate * P, P], [P, -rate * np.eye(2)]]) << 0
    problem = Problem(Maximize(dcopt.log_det(P)), [stays])
    result = problem.solve()
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-5))
    assert problem.solve(target=-0.5).objective >= -0.5


def test_a_norm_of_products():
    a, b = Variable(bounds=(0, 1)), Variable(bounds=(0, 1))
    result = Problem(Minimize(dcopt.norm(dcopt.hstack([a * b - 4, a - 5])))).solve()
    assert result.objective == pytest.approx(5, rel=1e-5)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: abs(x) >= 1, "from above"),
        (lambda: dcopt.norm(x) == 1, "from above"),
        (lambda: t * dcopt.norm(x) <= 1, "constant weights"),
        (lambda: dcopt.norm(x) - dcopt.norm(x - V) <= 0, "from above"),
        (lambda: dcopt.log_det(P) <= 1, "from below"),
        (lambda: dcopt.norm(x) * M[::-1, ::-1] >> P, "from above"),
        (lambda: abs(dcopt.norm(x) - 1), "from above"),
        (lambda: dcopt.norm(abs(x)), "affine or bilinear"),
        (lambda: Problem(Maximize(dcopt.lambda_max(P))), "minimised"),
        (lambda: Problem(Minimize(dcopt.geo_mean(x))), "maximised"),
        (lambda: dcopt.lambda_max(Variable((2, 2))), "symmetric"),
        (lambda: dcopt.log_det(x), "symmetric"),
        (lambda: dcopt.geo_mean(P), "vector"),
        (lambda: dcopt.geo_mean(x, [0.5, 1, 1]), "whole numbers"),
        (lambda: dcopt.quad_form(x, M), "square matrix"),
        (lambda: dcopt.norm(x, 3), "must be 1, 2"),
        (lambda: dcopt.bmat([[P, x], [x, 1]]), "bmat have"),
    ],
)
def test_wrong_uses_are_refused(write, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        write()


def test_a_bound_on_one_norm_adds_no_variable():
    bmi = Problem(Minimize(t), [2 * dcopt.norm(x) + 1 <= t]).bmi
    assert (bmi.size, len(bmi.norm_bounds), len(bmi.constraints)) == (4, 1, 0)


def test_functions_survive_pickling():
    cost, limit = dcopt.norm(x - V) + abs(t), x.sum() <= -2
    problem, cost, limit = pickle.loads(
        pickle.dumps((Problem(Minimize(cost), [limit]), cost, limit))
    )
    result = pickle.loads(pickle.dumps(problem.solve()))
    assert (result[cost], result.dual(limit)) == pytest.approx((3**0.5, 3**-0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("written", "text"),
    [
        (
            M.T @ P @ M + P @ np.eye(2) << -0.5 * np.eye(2),
            "[[2, 1], [1, 3]] @ P @ [[2, 1], [1, 3]] + P @ I << -0.5 * I",
        ),
        (t - (x[0] - x[1:].sum()) / 2 == 0, "t - (x[0] - x[1:].sum()) / 2 == 0"),
        (-(t + 1) * (P + P).T, "-(t + 1) * (P + P).T"),
        (dcopt.norm(np.ones((4, 3)) @ x) <= sum([t, 2 * t]), "norm(<4×3 array> @ x) <= t + 2 * t"),
        (dcopt.bmat([[t, None], [0, (-t) ** 2]]), "bmat([[t, 0], [0, (-t) ** 2]])"),
        (np.kron(np.eye(2), P)[:, 0], "kron(I, P)[:, 0]"),
        (Problem(Maximize(t), [abs(t) <= 1]), "maximize t\nsubject to\n  abs(t) <= 1"),
    ],
)
def test_they_print_as_they_were_written(written, text):
    assert str(written) == text


def test_a_long_formula_is_cut_short():
    assert len(repr(sum(k * t for k in range(500)))) < 300


@pytest.mark.parametrize(
    "write",
    [lambda: P >= 0, lambda: np.eye(2) <= P, lambda: M @ P + P @ M <= -M, lambda: t * P <= 0],
)
def test_comparing_symmetric_matrices_by_entries_gets_a_warning(write):
    with pytest.warns(UserWarning, match="entry by entry. Write (<<|>>)") as caught:
        write()
    assert [warning.filename for warning in caught] == [__file__]


def test_other_comparisons_get_none():
    with warnings.catch_warnings(action="error"):
        written = [P <= 10, t >= P, P.reshape(-1) >= 0, Variable((2, 2)) >= 0, abs(P) <= M, x >= 0]
    assert len(written) == 6
