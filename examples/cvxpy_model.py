"""A CVXPY model with a product of two variables."""

import cvxpy as cp
import numpy as np

import dcopt.cvxpy  # noqa: F401  (registers the method)

A, B, C = np.array([[0.0, 1.0], [1.0, -1.0]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])

P = cp.Variable((2, 2), symmetric=True)
K = cp.Variable((1, 1))
closed = A + B @ K @ C
stable = closed.T @ P + P @ closed + 0.5 * P << 0
problem = cp.Problem(cp.Minimize(cp.norm(K, "fro")), [P >> np.eye(2), stable])
problem.solve(method="dcopt")
print(problem.status, K.value)

# s² + s − 1 − K has a root at −1/4 for K = −19/16.
assert abs(K.value.item() + 19 / 16) < 1e-3
