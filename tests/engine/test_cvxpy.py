import cvxpy as cp
import numpy as np
import pytest

import dcopt
import dcopt.cvxpy

M = np.array([[2.0, -1.0, 0.5], [0.0, 1.0, 3.0]])

CONVEX = [
    lambda X, v: cp.norm(X - M, "fro") + cp.norm(v - 1),
    lambda X, v: cp.sigma_max(X - M) + cp.norm1(v + M[0]),
    lambda X, v: cp.sum_squares(X @ M.T - 1) / 2 + cp.quad_form(v - 3, np.diag([1.0, 2, 3])),
    lambda X, v: cp.sum(cp.abs(X - M[0])) + cp.norm_inf(v - 2) - cp.min(v),
    lambda X, v: (
        cp.trace(X[:, ::2])
        + cp.sum(cp.multiply(M, X), axis=0) @ M[1]
        + cp.max(cp.hstack([v, X[0]]))
    ),
    lambda X, v: (
        cp.vec(X, order="F") @ np.arange(6) + cp.sum(cp.kron(M, cp.diag(v))) + cp.cumsum(v)[1]
    ),
    lambda X, v: cp.lambda_max(cp.bmat([[np.eye(2), X], [X.T, cp.diag(v)]])) + cp.square(v[0] + 3),
    lambda X, v: cp.sum(cp.maximum(X, v[0], 0.1)) - cp.sum(v),
]


@pytest.mark.parametrize("objective", CONVEX)
def test_convex_models_agree_with_cvxpy(objective):
    X, v = cp.Variable((2, 3), bounds=[-1, 1]), cp.Variable(3, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(objective(X, v)), [cp.sum(v) <= 2, X[0, 1] == v[2] - 0.5, X[1] >= -0.8]
    )
    expected = problem.solve(solver="CLARABEL")
    X.value = v.value = None
    assert problem.solve(method="dcopt") == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-6


def test_a_bilinear_model_gets_its_values_and_an_honest_status():
    A = cp.Parameter((2, 2), value=np.array([[-1.0, 4.0], [0.0, -3.0]]))
    P, rate = cp.Variable((2, 2), PSD=True), cp.Variable()
    problem = cp.Problem(cp.Maximize(rate), [P >> np.eye(2), A.T @ P + P @ A + 2 * rate * P << 0])
    assert problem.solve(method="dcopt") == pytest.approx(1, abs=1e-3)
    assert problem.status == "converged" and problem.value == rate.value
    assert (
        np.linalg.eigvalsh(A.value.T @ P.value + P.value @ A.value + 2 * rate.value * P.value)[-1]
        < 1e-5
    )


def test_values_are_the_start_and_options_pass_through():
    x, y = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[0, 3])
    problem = cp.Problem(cp.Maximize(x + 2 * y), [x * y <= 1])
    x.value, y.value = 3.0, 0.1
    assert problem.solve(method="dcopt") == pytest.approx(11 / 3)
    assert problem.solve(method="dcopt", search=dcopt.GlobalMinimizer()) == pytest.approx(
        19 / 3, rel=1e-3
    )
    assert problem.status == cp.OPTIMAL


def test_infeasible():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1, x <= 0])
    assert (problem.solve(method="dcopt"), problem.status, x.value) == (np.inf, cp.INFEASIBLE, None)


x = cp.Variable(2)


@pytest.mark.parametrize(
    ("constraint", "name"),
    [
        (cp.exp(x[0]) <= 1, "exp"),
        (cp.norm(x) >= 1, "not convex"),
        (x[0] * cp.abs(x[1]) <= 1, "abs"),
        (cp.Variable(integer=True) >= 1, "integer"),
        (cp.ExpCone(x[0], x[1], 1), "ExpCone"),
        (x[0] * x[1] * x[0] <= 1, "three"),
        (x[0] <= cp.Parameter(), "no value"),
    ],
)
def test_what_is_unsupported_is_named(constraint, name):
    with pytest.raises(dcopt.InputError, match=name):
        cp.Problem(cp.Minimize(0), [constraint]).solve(method="dcopt")
