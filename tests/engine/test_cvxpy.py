from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse

import dcopt
import dcopt.cvxpy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:.*cvxpy")

M = np.array([[2.0, -1.0, 0.5], [0.0, 1.0, 3.0]])

CONVEX = [
    lambda X, v: cp.norm(X - M, "fro") + cp.norm(v - 1),
    lambda X, v: cp.sigma_max(X - M) + cp.norm1(v + M[0]),
    lambda X, v: cp.sum_squares(X @ M.T - 1) / 2 + cp.quad_form(v - 3, np.diag([1.0, 2, 3])),
    lambda X, v: cp.sum(cp.abs(X - M[:1])) + cp.norm_inf(v - 2) - cp.min(v),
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
        (cp.cumprod(x)[1] <= 1, "cumprod"),
        (cp.pnorm(x, 3) <= 1, "norms 1, 2 and inf"),
        (cp.power(x[0], 3) <= 1, "(?i)power"),
        (cp.huber(x[0]) <= 1, "huber"),
        (cp.quad_over_lin(x, x[0]) <= 1, "quad_over_lin"),
        (cp.quad_over_lin(x, -1) <= 1, "positive"),
        (cp.square(cp.min(cp.Variable(2, nonneg=True))) >= 1, "not convex"),
        (cp.square(cp.norm(x) - 1) <= 1, "not convex"),
        (cp.lambda_max(cp.Variable((2, 2)) @ cp.Variable((2, 2))) <= 1, "symmetric as written"),
        (cp.real(1j * x[0]) <= 1, "complex"),
        (cp.sum(cp.Variable((2, 2, 2))) <= 1, "shape"),
        (cp.transforms.indicator([x >= 0]) <= 1, "indicator"),
        (0 * cp.Variable(boolean=True) <= 1, "boolean"),
    ],
)
def test_what_is_unsupported_is_named(constraint, name):
    with pytest.raises(dcopt.InputError, match=name):
        cp.Problem(cp.Minimize(0), [constraint]).solve(method="dcopt")


# Each keeps a 2×3 matrix affine.
AFFINE = [
    lambda X: X - M,
    lambda X: (M.T @ X)[1:] / 4,
    lambda X: cp.multiply(M, X[::-1]) + cp.sum(X, axis=0, keepdims=True),
    lambda X: cp.reshape(X.T, (2, 3), order="F") - cp.sum(X, axis=1, keepdims=True),
    lambda X: cp.cumsum(X, axis=1) - cp.trace(X[:, :2]),
    lambda X: cp.vstack([cp.hstack([X[0, 1], 2, X[1, 1]]), X[0] - M[1]]),
    lambda X: cp.kron(M[:, :1], X[:1]) + cp.diag(X[1])[:2],
    lambda X: sparse.csr_array(M) @ cp.bmat([[X], [M[:1]]]) - X[[1, 0], :],
    lambda X: cp.vstack([cp.convolve(M[0, :2], X[0, :2]), cp.diff(X, axis=0)[0]]),
    lambda X: (
        X + cp.mean(X) + cp.sum(cp.upper_tri(M.T @ X)) + cp.sum(X[M > 0]) + cp.diag(X.T @ M)[1]
    ),
]
ATOMS = {
    **{f"norm {p}": lambda X, p=p: cp.norm(X, p) for p in (1, 2, "inf", "fro", "nuc")},
    **{
        f"{name} {axis} {keepdims}": lambda X, f=f, a=axis, k=keepdims: f(X, axis=a, keepdims=k)
        for name, f in {
            "max": cp.max,
            "min": lambda X, **options: -cp.min(X, **options),
            "norm1": cp.norm1,
            "norm_inf": cp.norm_inf,
            "pnorm": cp.pnorm,
        }.items()
        for axis, keepdims in ((None, name != "pnorm"), (0, False), (1, True))
    },
    "lambda_max": lambda X: cp.lambda_max(X[:, :2]),
    "lambda_min": lambda X: -cp.lambda_min(X[:, 1:] + X[:, 1:].T),
    "sigma_max of a row": lambda X: cp.sigma_max(X[:1]),
    "maximum": lambda X: cp.maximum(X, X[:1], 0.2),
    "minimum": lambda X: -cp.minimum(X, X[0, 0]),
    "pos": lambda X: cp.pos(X) + 2 * cp.neg(X),
    "tv": lambda X: cp.tv(X),
    "mixed_norm": lambda X: cp.mixed_norm(X, 2, 1),
    "norm of convex": lambda X: cp.norm(cp.abs(X) + 1, "fro"),
    "norm of squares": lambda X: cp.norm(cp.square(X[0])),
    "squared norms": lambda X: cp.square(cp.norm(X, 2, axis=0)),
    "squared matrix norm": lambda X: cp.norm(X, 1) ** 2,
    "squared concave": lambda X: cp.square(cp.minimum(X, 0)),
    "sum of squared convex": lambda X: cp.sum_squares(cp.pos(X)),
    "fourth power": lambda X: cp.square(cp.sum_squares(X / 3)),
    "no weight": lambda X: 0 * cp.norm(X, "nuc") + X,
}


@pytest.mark.parametrize("atom", ATOMS.values(), ids=ATOMS)
@settings(max_examples=2, phases=[Phase.generate])
@given(inner=st.sampled_from(AFFINE), seed=st.integers(0, 1000))
def test_atoms_agree_with_cvxpy(atom, inner, seed):
    random, X = np.random.default_rng(seed), cp.Variable((2, 3), bounds=[-2, 2])
    term = atom(inner(X))
    cost = cp.sum(cp.multiply(random.uniform(0.5, 2, term.shape), term))
    tilt = cp.sum(cp.multiply(random.normal(size=(2, 3)), X))
    problem = cp.Problem(cp.Minimize(cost + tilt), [cp.sum(X) == 1])
    expected, X.value = problem.solve(solver="CLARABEL"), None
    assert problem.solve(method="dcopt") == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("inner", AFFINE)
def test_affine_atoms_have_the_values_that_cvxpy_gives(inner):
    X, Y = cp.Variable((2, 3)), cp.Variable((2, 3))
    cp.Problem(cp.Minimize(0), [np.sin(M + 1) == X, inner(X) == Y]).solve(method="dcopt")
    np.testing.assert_allclose(Y.value, inner(cp.Constant(np.sin(M + 1))).value, atol=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_second_order_cones_along_an_axis(axis):
    radii = cp.Variable(M.shape[1 - axis])
    cp.Problem(cp.Minimize(cp.sum(radii)), [cp.SOC(radii, cp.Constant(M), axis)]).solve(
        method="dcopt"
    )
    np.testing.assert_allclose(radii.value, np.linalg.norm(M, axis=axis), atol=1e-4)


def test_squares_and_norms_of_products():
    z = cp.Variable(2, bounds=[0.5, 1])
    for cost, least in ((cp.square(z[0] * z[1] - 3), 4), (cp.norm(z * z[0] + 1), 1.25 * 2**0.5)):
        assert cp.Problem(cp.Minimize(cost)).solve(method="dcopt") == pytest.approx(least, rel=1e-4)
    outside = cp.Problem(cp.Minimize(z[0] + 2 * z[1]), [cp.norm(z) ** 2 >= 1.25])
    assert outside.solve(method="dcopt") == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "attributes", "expected"),
    [
        ((), {"bounds": [2, 3]}, 2),
        (2, {"bounds": [np.array([-5, 1]), np.array([-4, np.inf])]}, [-4, 1]),
        pytest.param(
            (2, 2),
            {"symmetric": True, "bounds": [np.array([[0, 2], [1, -1]]), 3]},
            [[0, 2], [2, 0]],
            marks=pytest.mark.skipif(
                cp.__version__.startswith("1.6."), reason="it has no such variable"
            ),
        ),
        ((2, 2), {"diag": True}, np.zeros((2, 2))),
    ],
)
def test_a_variable_with_no_weight_keeps_its_bounds(shape, attributes, expected):
    t, y, weight = cp.Variable(), cp.Variable(shape, **attributes), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(t + weight * cp.sum(y)), [t >= 1])
    assert problem.solve(method="dcopt") == pytest.approx(1)
    np.testing.assert_array_equal(y.value, expected)


def test_a_problem_in_which_all_weights_are_zero():
    y = cp.Variable(bounds=[2, 3])
    assert (cp.Problem(cp.Minimize(0 * y + 1)).solve(method="dcopt"), y.value) == (1, 2)
    assert cp.Problem(cp.Minimize(0), [0 * y >= 1]).solve(method="dcopt") == np.inf


def test_nothing_is_left_of_an_earlier_solve():
    t, limit = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(t), [t >= limit, t <= 5])
    problem.solve(solver="CLARABEL")
    limit.value = 2.0
    problem.solve(method="dcopt")
    assert [each.dual_value for each in problem.constraints] == pytest.approx([1, 0], abs=1e-6)
    assert problem.solution.opt_val == problem.solution.primal_vars[t.id] == pytest.approx(2)
    assert problem.solver_stats.solver_name == "dcopt"
    limit.value = 6.0
    problem.solve(method="dcopt")
    assert [constraint.dual_value for constraint in problem.constraints] == [None, None]
    assert (problem.solution.status, problem.solution.primal_vars, t.value) == (
        "infeasible",
        {},
        None,
    )
    limit.value = 3.0
    assert problem.solve(solver="CLARABEL") == pytest.approx(3)


def test_a_point_is_judged_by_the_expressions_as_written(monkeypatch):
    def barely_feasible(model, **options):
        result = solve(model, **options)
        point = np.zeros(model.bmi.size)
        point[model.bmi.names.index("t")] = 5e-8
        return replace(result, status=dcopt.Status.OPTIMAL, point=point, objective=0.0)

    solve, t = dcopt.Problem.solve, cp.Variable(name="t")
    monkeypatch.setattr(dcopt.Problem, "solve", barely_feasible)
    bounded = cp.Problem(cp.Minimize(0), [1e9 * cp.abs(t) <= 1])
    assert (bounded.solve(method="dcopt"), bounded.status, t.value) == (None, "not_found", None)
    least = cp.Problem(cp.Minimize(1e9 * cp.abs(t)))
    assert (least.solve(method="dcopt"), least.status) == (pytest.approx(50), "feasible")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"solver": "SCS"}, "backend="), ({"start": 1}, "value"), ({"gp": True}, "gp")],
)
def test_options_of_cvxpy_are_refused_by_name(options, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        cp.Problem(cp.Minimize(cp.norm(x))).solve(method="dcopt", **options)


@pytest.mark.parametrize(
    "write",
    [
        lambda X, x: cp.Maximize(cp.log_det(X)),
        lambda X, x: cp.Minimize(cp.trace(X) - 4 * cp.log_det(X) - cp.geo_mean(x)),
        lambda X, x: cp.Maximize(cp.geo_mean(x, [1, 2, 0])),
        lambda X, x: cp.Maximize(cp.geo_mean(cp.hstack([cp.min(x), X[0, 0]]))),
    ],
)
def test_concave_atoms_agree_with_cvxpy(write):
    X, x = cp.Variable((2, 2), symmetric=True), cp.Variable(3, nonneg=True)
    problem = cp.Problem(write(X, x), [X << np.array([[2, 1], [1, 3]]), x @ [1, 2, 3] <= 4])
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(method="dcopt") == pytest.approx(expected, rel=1e-4)


def test_an_equality_may_have_products_and_a_solve_may_be_verbose(capsys, recwarn):
    x, X = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    circle = cp.sum_squares(x) == 1
    problem = cp.Problem(cp.Minimize(x @ [3, 4] + cp.sum(X)), [circle, X >= 0])
    assert problem.solve(method="dcopt", verbose=True) == pytest.approx(-5, rel=1e-5)
    assert circle.dual_value == pytest.approx(2.5, rel=1e-3)
    assert "converged" in capsys.readouterr().out and not recwarn
