"""The quadratic model of a step, and its minimum within a trust region."""

import numpy as np

from dcopt.newton.metric import Metric
from dcopt.support.arrays import Floats

# For telling how near the centre is, a direction counts as at least this curved.
_FLAT = 1e-3
# A step may exceed the trust region by this factor.
_SLACK = 1.05


class Model:
    """In the metric's coordinates the Hessian is the identity, but for twice the small side's size.

    Negative curvature is reflected, so that a step leaves a saddle point and does not seek it.

    Attributes:
        decrement: Newton's measure of the distance from the centre.
    """

    def __init__(self, metric: Metric, gradient: Floats) -> None:
        whitened = metric.whitened(gradient)
        slope = metric.tangent(whitened)
        self._basis, curvatures = _eigenpairs(metric, whitened)
        along = self._basis.T @ slope
        self._rest = slope - self._basis @ along
        self._slopes = np.append(along, np.sqrt(self._rest @ self._rest))
        self._curvatures = np.append(np.abs(1 + curvatures), 1.0) + 1e-9
        self.decrement = float(np.sqrt(self._slopes**2 @ (1 / np.maximum(self._curvatures, _FLAT))))

    def step(self, radius: float) -> tuple[Floats, float, bool]:
        """The best step up to this length, its promised gain, and whether the length limits it."""
        damping = 0.0
        for _ in range(30):
            curvatures = self._curvatures + damping
            parts = self._slopes / curvatures
            length = np.sqrt(parts @ parts)
            if not length > _SLACK * radius:
                break
            damping += (length / radius - 1) * length**2 / (parts @ (parts / curvatures))
        promised = parts @ (self._slopes - self._curvatures * parts / 2)
        return -self._rest / curvatures[-1] - self._basis @ parts[:-1], float(promised), damping > 0


def _eigenpairs(metric: Metric, whitened: Floats) -> tuple[Floats, Floats]:
    """Those of the Hessian less the identity. Every product has a factor on the small side."""
    small, columns, curved = metric.small, metric.curvature.copy(), metric.barrier.curved
    if curved is not None:
        prices = metric.prices(whitened)[-len(curved.numbers) :]
        columns += curved.curvature(prices[:, None, None], small)
    if not columns.any():
        return np.zeros((whitened.size, 0)), np.zeros(0)
    columns[small] /= 2
    units = np.zeros_like(columns)
    units[small, np.arange(small.size)] = 1.0
    basis, upper = np.linalg.qr(metric.tangent(metric.whitened(np.hstack([units, columns]))))
    half = upper[:, : small.size] @ upper[:, small.size :].T
    values, vectors = np.linalg.eigh(half + half.T)
    return basis @ vectors, values
