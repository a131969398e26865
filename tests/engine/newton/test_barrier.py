"""The barrier's derivatives against finite differences, and the structure that it looks for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcopt
from dcopt.bmi.matrix_variables import matrix_variables
from dcopt.bmi.sides import sides
from dcopt.conic.gram import GramPattern
from dcopt.newton import stack
from dcopt.newton.barrier import Barrier
from dcopt.newton.metric import Metric

P, K = dcopt.Variable((3, 3), symmetric=True), dcopt.Variable((1, 3), bounds=(-2, None))
A, B = np.array([[-1.0, 1, 0], [0, -1, 1], [0, 0, -1]]), np.array([[0.0], [0], [1]])
X = P @ (A + B @ K)


@pytest.mark.parametrize("many", [0, 10**9], ids=["low rank", "dense"])
@settings(max_examples=4)
@given(seed=st.integers(0, 999))
def test_the_metric_and_the_curvature_add_up_to_the_hessian(monkeypatch, many, seed):
    monkeypatch.setattr(stack, "_MANY_ENTRIES", many)
    monkeypatch.setattr(stack, "_FEW_ENTRIES", many)
    limits = [
        X + X.T + K.T @ K << 9 * np.eye(3),
        P >> -np.eye(3),
        dcopt.norm(K) <= 3,
        K[0, 0] * P[0, 0] <= 2,
    ]
    bmi = dcopt.Problem(None, limits).bmi
    barrier, small = Barrier(bmi, emphasis=2.0), np.flatnonzero(sides(bmi)[0])
    z, step = 0.1 * np.random.default_rng(seed).standard_normal((2, bmi.size))
    metric = Metric.at(barrier, barrier.at(z), np.full(bmi.size, np.inf), small)
    root = metric.whitened(np.eye(bmi.size))
    curved = (
        2 * step @ metric.curvature @ step[small]
        - step[small] @ metric.curvature[small] @ step[small]
    )
    values = [barrier.at(z + 0.01 * k * step).barrier for k in (-1, 0, 1)]
    expected = np.diff(values, 2).item() / 1e-4
    assert step @ np.linalg.solve(root.T @ root, step) + curved == pytest.approx(expected, rel=1e-4)


@given(st.integers(0, 999), st.sampled_from([0.02, 0.3, 1.0]))
def test_the_gram_matrix_against_its_definition(seed, density):
    random = np.random.default_rng(seed)
    upper = np.triu(random.normal(size=(9, 14, 14)) * (random.random((9, 14, 14)) < density))
    upper[random.integers(9)] = 0
    root, total = random.normal(size=(14, 14)), np.zeros((9, 9))
    variable, row, column = np.nonzero(upper)
    GramPattern(14, row, column, variable)(upper[variable, row, column]).add_to(
        total, root @ root.T
    )
    scaled = root.T @ (upper + np.triu(upper, 1).mT) @ root
    np.testing.assert_allclose(total, np.einsum("iab,jab->ij", scaled, scaled), atol=1e-8)


@pytest.mark.parametrize(
    ("matrix", "offsets"),
    [
        (X + X.T, [0]),
        (dcopt.bmat([[-1, B.T @ P], [P @ B, X + X.T]]), [1]),
        (dcopt.bmat([[-P, X.T], [X, -P]]), [0, 3]),
        (K[0, 0] * dcopt.trace(P) * np.ones((3, 3)), []),
    ],
)
def test_a_matrix_variable_is_found_in_its_rows(matrix, offsets):
    bmi = dcopt.Problem(None, [P >> np.eye(3), matrix << 0]).bmi
    everything = np.ones(bmi.size, dtype=bool)
    [found] = matrix_variables(bmi, everything, everything)
    assert sorted(found.offsets_in(bmi.constraints[1])) == offsets and not found.is_implicit


def test_the_small_side_is_the_gain_even_where_few_entries_of_p_would_do():
    problem = dcopt.Problem(None, [P >> np.eye(3), X + X.T << 0])
    assert np.flatnonzero(sides(problem.bmi)[0]).tolist() == problem.indices(K)
