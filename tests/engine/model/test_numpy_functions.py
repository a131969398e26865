import numpy as np
import pytest
from scipy import linalg, sparse

import dcopt

A, a = np.array([[1.0, 2.0, 0.0], [3.0, -4.0, 5.0]]), np.array([2.0, -1.0, 0.5])
S = sparse.csr_array(A)
VARIABLES = {"X": dcopt.Variable((3, 2)), "v": dcopt.Variable(3), "t": dcopt.Variable()}
PROBLEM = dcopt.Problem(None, [variable <= 9 for variable in VARIABLES.values()])
POINT = np.random.default_rng(0).normal(size=PROBLEM.bmi.size)
NAMES = {"np": np, "linalg": linalg, "sparse": sparse, "A": A, "a": a, "S": S}

# Each has the same meaning for variables as for their values.
FORMULAS = """
np.kron(A, X); np.kron(X, A); np.kron(X, X.T); np.kron(a, v); np.kron(v, A); np.kron(A, t)
np.kron(np.eye(2), X @ X.T); np.block([[X, X @ X.T], [np.eye(2), A]]); np.block([v, a, t])
np.block([[t, 1], [v[0] * t, t]]); np.hstack([X, A.T]); np.hstack([np.empty(0), v, t])
np.vstack([v, X.T]); np.concatenate([X, X], axis=None); np.stack([v, a], axis=1)
np.column_stack([v, X]); np.append(v, t); np.where(a > 0, v, t); np.where(A > 0, v * t, 0)
np.dot(A, X); np.dot(X, A); np.dot(v, v); np.dot(t, A); np.dot(2, X); np.dot(a, [t, v[0], 1])
np.inner(A, v); np.inner(X, X); np.vdot(A.T, X); np.outer(v, a); np.outer(v, v)
np.linalg.multi_dot([A, X, A, v]); np.einsum("ij,jk->ki", A, X); np.tensordot(A.T, X)
np.cross(a, v); np.convolve(a, v); np.polyval([1, 2, 3], t); np.prod(v[:2])
np.sum(v); np.sum(X, axis=0); np.sum(X, -1, keepdims=True); np.sum(X @ X.T, (0, 1)); np.sum(t)
np.mean(X); np.mean(X, axis=1); np.average(v, weights=a); np.trace(A @ X); np.trace(X, -1)
np.cumsum(X, axis=0); np.diff(v); sum(v); sum(X); sum([X, X]); np.sum([t, v[0]])
np.sum([X, 2 * X], axis=0); np.mean([v, 2 * v], axis=0); np.diag(v); np.diag(v * v, 1)
np.diag(X); np.diagonal(X @ X.T); np.diagflat(v); np.triu(X @ X.T); np.tril(X, -1)
np.transpose(X); np.transpose(X @ A @ X); np.swapaxes(X, 0, 1); np.moveaxis(X, 0, 1)
np.reshape(X, (2, 3), order="F"); np.ravel(X); np.squeeze(X[:1]); np.expand_dims(v, 1)
np.atleast_1d(t); np.atleast_2d(v); np.broadcast_to(v, (2, 3)); np.tile(v, (2, 2)); np.copy(X)
np.repeat(v, [1, 0, 2]); np.flip(X); np.fliplr(X); np.flipud(v); np.rot90(X); np.roll(v, 1)
np.take(X, [0, 3]); np.delete(X, 1, 0); np.real(X); np.conj(X); np.matrix_transpose(X)
np.add(a, v); np.subtract(a, v); np.multiply(A.T, X); np.divide(v, a); np.matmul(A, X)
np.negative(X); np.square(v); np.power(v, 2); np.float64(2) * X; a - v; A @ X
S @ X; X @ S; S.dot(X); S.tocoo() @ v; sparse.csr_matrix(S).dot(X); S.T * X; S * t; S.T + X
np.array([t, 1, v[0]]) + v; v - [t, 1, t]; np.diag([t, t]) @ X.T; np.array([t, t, t]) @ a
"""


def value_of(formula, names):
    return eval(formula, NAMES | names)


@pytest.mark.parametrize("formula", FORMULAS.strip().replace("\n", "; ").split("; "))
def test_a_function_gives_the_expression_of_its_value(formula):
    made = value_of(formula, VARIABLES)
    values = {name: PROBLEM.value(variable, POINT) for name, variable in VARIABLES.items()}
    expected = value_of(formula, values)
    expected = expected.toarray() if sparse.issparse(expected) else expected
    assert isinstance(made, dcopt.Expression) and made.shape == np.shape(made) == np.shape(expected)
    np.testing.assert_allclose(PROBLEM.value(made, POINT), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("A.dot(X)", "A @ X"),
        ("np.array([v, v])", "bmat"),
        ("np.array(t, dtype=float)", r"result\[expression\]"),
        ("np.sum([X, X])", r"sum\(list\)"),
        ("linalg.block_diag(X, A)", "block_diag"),
        ("sparse.kron(A, X)", "cannot convert"),
        ("S.T.multiply(X)", "cannot convert"),
        ("np.array([v, v], dtype=object) + v[:2]", "as one entry"),
        ("np.linalg.norm(v)", r"np.linalg.norm .* dcopt.norm"),
        ("np.linalg.eigvalsh(X)", "eigvalsh .* <<"),
        ("np.exp(v)", "np.exp"),
        ("np.count_nonzero(v)", "np.count_nonzero"),
        ("np.add.reduce(v)", "np.add.reduce"),
        ("np.add(a, v, out=a.copy())", "A = A"),
        ("np.sum(v, initial=1)", "np.sum"),
        ("np.sum(v, dtype=int)", "dtype"),
        ("np.hstack([X, A])", "np.hstack"),
        ("np.tile(A, t)", "first argument"),
        ("np.where(v, 1, 0)", "np.where"),
        ("np.stack([X, X])", "scalar, vector or matrix"),
    ],
)
def test_any_other_use_is_refused_with_advice(formula, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        value_of(formula, VARIABLES)


def test_a_scalar_is_not_an_empty_list():
    with pytest.raises(TypeError, match="scalar"):
        sum(VARIABLES["t"])


def test_blocks_and_transposes_keep_the_rank_of_a_product():
    P, K = dcopt.Variable((6, 6), symmetric=True), dcopt.Variable((1, 6))
    loop = np.dot(P, np.ones((6, 1))) @ K
    matrix = np.block([[loop + np.transpose(loop), P], [P, -np.eye(6)]])
    [constraint] = dcopt.Problem(None, [matrix << 0]).bmi.constraints
    assert constraint.quadratic.left.shape == (1, 12)
