import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import dcopt

A = np.arange(9.0).reshape(3, 3) - 4
B = np.array([[1.0, 0.0], [2.0, -1.0], [0.5, 3.0]])

# Each runs on variables and on plain arrays, with dcopt's functions or NumPy's.
FORMULAS = [
    lambda P, K, v, t, f: A @ P + P @ A.T - 2 * P / 4,
    lambda P, K, v, t, f: (A + B @ K).T @ P + P @ (A + B @ K),
    lambda P, K, v, t, f: t * P + np.eye(3) * t - 1,
    lambda P, K, v, t, f: v @ A @ v + f.trace(P @ B @ K),
    lambda P, K, v, t, f: (P @ v)[1:] + v[:2],
    lambda P, K, v, t, f: (K @ P)[::-1, [0, 2]],
    lambda P, K, v, t, f: (K @ P)[[0, 1], [2, 0]],
    lambda P, K, v, t, f: A * (P @ P),
    lambda P, K, v, t, f: v * v + (t + 1) ** 2,
    lambda P, K, v, t, f: (t * t) * A + (K.T @ K).sum(),
    lambda P, K, v, t, f: (v @ P).reshape((1, 3)).T,
    lambda P, K, v, t, f: f.block([[P @ P, (K @ P).T], [K @ P, t * np.eye(2)]]),
    lambda P, K, v, t, f: K.T @ np.diag([1e6, -1e-6]) @ K,
]


class Ours:
    trace, block = staticmethod(dcopt.trace), staticmethod(dcopt.bmat)


@pytest.mark.parametrize("formula", FORMULAS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_expressions_and_their_compiled_form_agree_with_numpy(formula, seed):
    variables = (
        dcopt.Variable((3, 3), symmetric=True),
        dcopt.Variable((2, 3)),
        dcopt.Variable(3),
        dcopt.Variable(),
    )
    expression = formula(*variables, Ours)
    is_square = len(expression.shape) == 2 and expression.shape[0] == expression.shape[1]
    tested = (
        expression + expression.T << 0
        if is_square
        else expression.sum() + variables[3] + variables[2][0] <= 0
    )
    problem = dcopt.Problem(None, [tested, *(v <= 1e9 for v in variables)])
    z = np.random.default_rng(seed).standard_normal(problem.bmi.size)
    values = [problem.value(variable, z) for variable in variables]
    expected = formula(*values, np)
    np.testing.assert_allclose(problem.value(expression, z), expected, atol=1e-9)
    compiled = expected + expected.T if is_square else np.sum(expected) + values[3] + values[2][0]
    np.testing.assert_allclose(
        problem.bmi.constraints[0](z).squeeze(), compiled, rtol=1e-9, atol=1e-9
    )


def test_a_feedback_product_keeps_the_rank_of_the_inputs():
    random = np.random.default_rng(0)
    P, K = dcopt.Variable((9, 9), symmetric=True), dcopt.Variable((2, 4))
    closed = random.normal(size=(9, 9)) + random.normal(size=(9, 2)) @ K @ random.normal(
        size=(4, 9)
    )
    [constraint] = dcopt.Problem(None, [closed.T @ P + P @ closed << 0]).bmi.constraints
    assert constraint.quadratic.left.shape == (2, 9)


def test_numpy_and_scipy_operands_work_on_the_left():
    P = dcopt.Variable((2, 2), symmetric=True)
    constraints = [np.eye(2) << sparse.eye_array(2) @ P, np.float64(5) >= dcopt.trace(P), 0 << P]
    assert dcopt.Problem(dcopt.Maximize(P[0, 0]), constraints).solve().objective == pytest.approx(4)


P, X, t = (
    dcopt.Variable((2, 2), symmetric=True, name="P"),
    dcopt.Variable((2, 2), name="X"),
    dcopt.Variable(name="t"),
)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: t * P @ X, "three or more"),
        (lambda: X >> 0, "not symmetric"),
        (lambda: P @ X + 1e9 * P << 0, "not symmetric"),
        (lambda: P + np.array([[1e12, 1], [0, 1]]) << 0, "not symmetric"),
        (lambda: X * np.array([[1e12, 1], [1, 1]]) << 0, "not symmetric"),
        (lambda: P + np.ma.masked_equal(np.eye(2), 0), "MaskedArray"),
        (lambda: sparse.csr_matrix(np.eye(2)) * P, "write @"),
        (lambda: P * sparse.csr_matrix(np.eye(2)).todense(), "write @"),
        (lambda: P ** np.ones(2), "powers"),
        (lambda: t != 1, "no constraint"),
        (lambda: dcopt.bmat([P, P]), "rows of blocks"),
        (lambda: dcopt.Variable(bounds=(1j, None)), "real numbers"),
        (lambda: P + np.ones((2, 3)), "shapes"),
        (lambda: P + np.ones(2), "shapes"),
        (lambda: P @ np.ones((3, 3)), "shapes"),
        (lambda: P * np.nan, "NaN"),
        (lambda: P + np.full((2, 2), np.inf), "infinity"),
        (lambda: P * 1j, "real numbers"),
        (lambda: P >> 1, "np.eye"),
        (lambda: 1 / t, "divide by a variable"),
        (lambda: t / 0, "division by zero"),
        (lambda: t < 1, "strict"),
        (lambda: 0 <= t <= 1, "two constraints"),
        (lambda: dcopt.norm(X) >= 1, "from above"),
        (lambda: dcopt.bmat([[P, np.ones((3, 1))]]), "row 0"),
        (lambda: dcopt.Variable((2, 3), symmetric=True), "square"),
        (lambda: dcopt.Variable(bounds=(1, 0)), "no value"),
        (lambda: dcopt.Variable(-1), "positive"),
        (lambda: dcopt.Problem(dcopt.Minimize(P)), "scalar"),
        (lambda: dcopt.Problem(None, [True]), "not a constraint"),
        (lambda: dcopt.Problem(None, [t >= 0]).solve(start={P: 0}), "does not occur"),
        (lambda: dcopt.Problem(None, [t >= 0]).solve(timelimit=1), "time_limit"),
        (lambda: dcopt.Problem(None, [t >= 0]).solve(backend="sedumi"), "clarabel"),
        (lambda: dcopt.Problem(None, [t >= 0]).solve(time_limit=-1), "from 0 up"),
        (lambda: dcopt.Problem(None, [t >= 0]).solve(target="low"), "`target` must be a number"),
        (lambda: dcopt.Problem(None, [t >= 0]).solve(callback=3), "must be a function"),
    ],
)
def test_mistakes_are_refused_where_they_are_written(write, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        write()


@pytest.mark.parametrize(("kind", "expected"), [(2, 4.0), ("fro", 5.0)])
def test_matrix_norms(kind, expected):
    result = dcopt.Problem(
        dcopt.Minimize(dcopt.norm(X, kind)), [X[0, 0] == 3, X[1, 1] == 4]
    ).solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected))


def test_a_norm_bound_reads_from_either_side():
    v = dcopt.Variable(2)
    result = dcopt.Problem(
        dcopt.Minimize(t), [t >= dcopt.norm(v - [3, 4]), dcopt.norm(v) <= 1]
    ).solve()
    np.testing.assert_allclose(result[v], [0.6, 0.8], atol=1e-4)


def test_problems_results_and_variables_survive_pickling():
    problem = dcopt.Problem(dcopt.Maximize(t + 1), [P >> t * np.eye(2), dcopt.trace(P) == 4])
    copy, result = pickle.loads(pickle.dumps((problem, problem.solve())))
    assert result[t] == pytest.approx(2) and copy.solve()[t] == pytest.approx(2)
    assert result.objective == pytest.approx(3) and result.bound >= result.objective
    with pytest.raises(AttributeError):
        result.status = "optimal"


def test_products_of_scalars_merge_however_they_are_written():
    random = np.random.default_rng(0)
    F = random.standard_normal((2, 4, 3, 3))
    F = F + F.swapaxes(2, 3)
    x, y = [dcopt.Variable() for _ in range(2)], [dcopt.Variable() for _ in range(4)]
    matrix = sum(x[i] * y[j] * F[i, j] for i in range(2) for j in range(4))
    problem = dcopt.Problem(None, [x[0] + x[1] <= 1, matrix << 0])
    constraint, z = problem.bmi.constraints[-1], random.standard_normal(6)
    assert constraint.quadratic.left.shape == (6, 3)
    expected = np.einsum("i,j,ijab->ab", z[problem.indices(*x)], z[problem.indices(*y)], F)
    np.testing.assert_allclose(constraint(z), expected, atol=1e-12)


@given(seed=st.integers(0, 1000))
def test_rounding_is_no_asymmetry(seed):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(4, 4)))[0]
    # Two rows and columns of this are rounding error alone.
    constant = basis.T @ (basis[:, :2] @ basis[:, :2].T) @ basis
    scaled = basis * 10.0 ** random.integers(-6, 7, 4)
    Q = dcopt.Variable((4, 4), symmetric=True)
    problem = dcopt.Problem(None, [scaled.T @ Q @ scaled << constant])
    np.testing.assert_allclose(problem.bmi.constraints[0].constant, -constant, atol=1e-15)
