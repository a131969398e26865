"""The fastest decay that a bounded output feedback can give, in the modelling API."""

import numpy as np

import dcopt

# A mass on a spring, with negative damping; position and velocity are measured.
A, B, C = np.array([[0.0, 1.0], [-2.0, 0.5]]), np.array([[0.0], [1.0]]), np.eye(2)

P = dcopt.Variable((2, 2), symmetric=True)
K = dcopt.Variable((1, 2), bounds=(-4, 4))
rate = dcopt.Variable()
closed = A + B @ K @ C
problem = dcopt.Problem(
    dcopt.Maximize(rate), [P >> np.eye(2), closed.T @ P + P @ closed + 2 * rate * P << 0]
)
result = problem.solve(time_limit=30)
print(result, result[K], sep="\n")

# The poles sum to 0.5 + K[0, 1], which is at least -3.5.
assert abs(result.objective - 1.75) < 1e-3
assert np.linalg.eigvals(result[closed]).real.max() < -result.objective + 1e-6
