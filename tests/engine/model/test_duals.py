"""A dual value is the gain for each unit that its constraint is eased."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcopt
import dcopt.cvxpy
from dcopt import Maximize, Minimize, Problem, Variable


def lmi(eased, unit=1.0):
    P, x = Variable((2, 2), symmetric=True), Variable(3)
    constraints = [
        np.array([[2, 1], [1, 3 - eased[0]]]) << P / unit,
        2 * dcopt.norm(x) <= 4 + eased[1],
        x[0] + x[1] == 0.5 + eased[2],
        -3 * x[2] <= 1 + eased[3],
        x[2] >= -5 - eased[4],
    ]
    return Problem(Minimize(dcopt.trace(P) / unit + x @ [1, 2, 3]), constraints), constraints


def bmi(eased):
    x, y, z = (Variable(bounds=(0.1, 9)) for _ in range(3))
    constraints = [x * y == 2 + eased[0], y * z <= 3 + eased[1], x <= 1 + eased[2]]
    return Problem(Maximize(x - y + z), constraints), constraints


def ellipsoid(eased):
    P = Variable((2, 2), symmetric=True)
    constraints = [dcopt.trace(P) <= 6 + eased[0], dcopt.lambda_max(P[:1, :1]) <= 1 + eased[1]]
    return Problem(Maximize(3 * dcopt.log_det(P)), constraints), constraints


def volume(eased):
    P = Variable((2, 2), symmetric=True)
    constraints = [2 * dcopt.log_det(P) >= 1 - eased[0], abs(P[0, 1] - 1) <= 0.5 + eased[1]]
    return Problem(Minimize(dcopt.trace(P)), constraints), constraints


@pytest.mark.parametrize(
    ("model", "count", "sign", "options"),
    [
        (lmi, 5, -1, {}),
        (lambda eased: lmi(eased, 1e7), 5, -1, {}),
        (ellipsoid, 2, 1, {}),
        (volume, 2, -1, {}),
        (bmi, 3, 1, {}),
        (bmi, 3, 1, {"newton": False}),
        (bmi, 3, 1, {"search": dcopt.GlobalMinimizer(gap=1e-6)}),
    ],
)
def test_against_finite_differences(model, count, sign, options):
    problem, constraints = model(np.zeros(count))
    result = problem.solve(**options)
    assert "search" in options or result.stationarity < 1e-4
    for constraint, step in zip(constraints, 0.01 * np.eye(count), strict=True):
        more, less = (model(side * step)[0].solve(**options).objective for side in (1, -1))
        dual = np.ravel(result.dual(constraint))[-1]
        assert dual == pytest.approx(sign * (more - less) / 0.02, abs=5e-3)


def test_only_the_tightest_bound_has_a_price():
    x = Variable(2, bounds=(None, [5, 1]))
    limits = [x <= 4, 2 * x <= 6, x <= 3, x >= -1]
    result = Problem(Maximize(x.sum()), limits).solve()
    np.testing.assert_allclose(
        list(map(result.dual, limits)), [[0, 0], [0.5, 0], [0, 0], [0, 0]], atol=1e-6
    )


def test_missing_values_are_explained():
    x = Variable()
    limits = [x + 0 * Variable() >= 1, x <= 0]
    with pytest.raises(LookupError, match="no dual values"):
        Problem(Minimize(x), limits).solve().dual(limits[0])
    with pytest.raises(dcopt.InputError, match="no constraint of this problem"):
        Problem(Minimize(x), limits[:1]).solve().dual(limits[1])


@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([1, -1]))
def test_the_bridge_gives_cvxpys_own_values(seed, sign):
    random = np.random.default_rng(seed)
    X, Y, x = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 3)), cp.Variable(3)
    constraints = [
        X >> np.diag(random.uniform(1, 2, 2)),
        random.normal(size=(2, 3)) <= Y,
        x.sum() == 1,
        cp.SOC(Y[0, 0] + 9, x),
        cp.norm(x, 1) <= 40,
    ]
    cost = cp.trace(X) + X[0, 1] + cp.sum(cp.multiply(random.uniform(9, 12, (2, 3)), Y))
    cost += random.normal(size=3) @ x
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), constraints)

    def duals(**options):
        problem.solve(**options)
        return np.concatenate([np.ravel(v.value) for c in constraints for v in c.dual_variables])

    np.testing.assert_allclose(duals(method="dcopt"), duals(solver="CLARABEL"), atol=2e-3)
