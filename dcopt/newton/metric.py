"""The barrier's own measure of a step's length, in which no choice of units or basis shows."""

import numpy as np
from scipy.linalg import lapack, qr

from dcopt.newton.barrier import Barrier, Inside
from dcopt.support.arrays import Floats, Indices

# Below this share of its diagonal entry, a squared pivot has lost most of its digits.
_LEAST_PIVOT = 1e-12
# Up to this many multiplications, a QR factorisation then keeps twice as many.
_LARGEST_QR = 2e8
_SHIFTS = (1e-14, 1e-11, 1e-8)
# A gradient of an equality depends on the others if this share of it is left beside them.
_DEPENDENT = 1e-12
_PROJECTIONS = 8


class Metric:
    """G = RᵀR is the convex part of the Hessian at z, for slacks with the given factors.

    A step d has the length of Rd. In those coordinates, `tangent` drops what changes an equality.

    Attributes:
        roots, inverses: For each stack, the inverse of its factors, and that of its slacks.
        curvature: The columns of the small side in the rest of the Hessian.
    """

    def __init__(
        self, barrier: Barrier, z: Floats, factors: list[Floats], diagonal: Floats, small: Indices
    ) -> None:
        self.barrier, self.z, self.small = barrier, z, small
        self.roots = [np.linalg.inv(factor) for factor in factors]
        self.inverses = [root.mT @ root for root in self.roots]
        self.curvature = np.zeros((z.size, small.size))
        for stack, inverse in zip(barrier.stacks, self.inverses, strict=True):
            self.curvature += stack.curvature(stack.weights * inverse, small)
        # A square such as KᵀK has no slope at its minimum, and only its curvature limits a step.
        squares = self.curvature[small]
        if squares.any():
            values, vectors = np.linalg.eigh(squares)
            squares = (vectors * np.sqrt(np.maximum(values, 0.0))).T
            self.curvature[small] -= squares.T @ squares
        self._factor = self._factored(diagonal, squares)
        self._normals = self._orthonormal(barrier.normals(z)) if barrier.has_equalities else None

    @classmethod
    def at(cls, barrier: Barrier, point: Inside, radii: Floats, small: Indices) -> "Metric":
        """That of the barrier and of ½‖z / radii‖²."""
        return cls(barrier, point.z, point.factors, diagonal_at(barrier, point, radii), small)

    def whitened(self, gradients: Floats) -> Floats:
        """Gradients in the metric's coordinates."""
        return lapack.dtrtrs(self._factor, gradients[self.barrier.free], trans=1)[0]

    def tangent(self, whitened: Floats) -> Floats:
        """The part along the equalities."""
        if self._normals is None:
            return whitened
        return whitened - self._normals[0] @ (self._normals[0].T @ whitened)

    def step(self, whitened: Floats) -> Floats:
        """The change of z that has these coordinates."""
        step = np.zeros(self.z.size)
        step[self.barrier.free] = lapack.dtrtrs(self._factor, whitened)[0]
        return step

    def prices(self, whitened: Floats) -> Floats:
        """The multipliers with which the equalities cancel most of a gradient."""
        if self._normals is None:
            return np.zeros(0)
        return -self._normals[1].T @ (self._normals[0].T @ whitened)

    def towards(self, z: Floats, slacks: list[Floats]) -> Floats:
        """A point near z whose slacks are nearer to these."""
        pull = np.zeros(z.size)
        for stack, inverse, slack in zip(self.barrier.stacks, self.inverses, slacks, strict=True):
            pull += stack.gradient(self.z, stack.weights * inverse @ (stack(z) + slack) @ inverse)
        return z - self.step(self.tangent(self.whitened(pull)))

    def onto_equalities(self, z: Floats, last: float | None = None) -> Floats | None:
        """A point near z that meets them, with this value of the last variable if one is given."""
        barrier = self.barrier
        if not barrier.has_equalities:
            return z
        for _ in range(_PROJECTIONS):
            normals, residuals = barrier.normals(z), barrier.residuals(z)
            if last is not None:
                normals = np.vstack([normals, np.eye(1, z.size, z.size - 1)])
                residuals = np.r_[residuals, z[-1] - last]
            if not np.isfinite(residuals).all():
                return None
            is_fixed = barrier.curved is None and last is None and self._normals
            basis, inverse = is_fixed or self._orthonormal(normals)
            met = barrier.meets_equalities(z) and last in (None, z[-1])
            z = z - self.step(basis @ (inverse @ residuals))
            if last is not None:
                z[-1] = last
            if met:
                return z
        return None

    def _orthonormal(self, normals: Floats) -> tuple[Floats, Floats]:
        """A basis of the whitened normals, and the map from residuals to coordinates in it."""
        columns = self.whitened(normals.T)
        lengths = np.linalg.norm(columns, axis=0)
        lengths[lengths == 0] = 1.0
        basis, upper, order = qr(columns / lengths, mode="economic", pivoting=True)
        rank = int(np.sum(np.abs(upper.diagonal()) > _DEPENDENT))
        inverse = np.zeros((rank, lengths.size))
        inverse[:, order[:rank]] = np.linalg.inv(upper[:rank, :rank]).T / lengths[order[:rank]]
        return basis[:, :rank], inverse

    def _factored(self, diagonal: Floats, squares: Floats) -> Floats:
        barrier, size, free = self.barrier, self.z.size, self.barrier.free
        weighted = [r * s.weights**0.25 for r, s in zip(self.roots, barrier.stacks, strict=True)]
        gram = np.diag(diagonal)
        gram[np.ix_(self.small, self.small)] += squares.T @ squares
        for stack, root in zip(barrier.stacks, weighted, strict=True):
            stack.add_gram(gram, self.z, root)
        if free.size < size:
            gram = gram[np.ix_(free, free)]
        factor, failure = lapack.dpotrf(gram.T)
        if not failure and (factor.diagonal() ** 2 > _LEAST_PIVOT * gram.diagonal()).all():
            return factor
        if not np.isfinite(gram).all():
            raise np.linalg.LinAlgError("the barrier's Hessian overflows")
        height = sum(root.size // 2 for root in weighted) + size
        if height * size**2 <= _LARGEST_QR:
            parts = [(self.small, squares), (np.arange(size), np.diag(np.sqrt(diagonal)))]
            for stack, root in zip(barrier.stacks, weighted, strict=True):
                parts.insert(0, (stack.variables, stack.rows(self.z, root)))
            rows = np.vstack([_widened(*part, size) for part in parts])[:, free]
            return np.asfortranarray(qr(rows, mode="r", check_finite=False)[0][: free.size])
        for shift in _SHIFTS:
            if failure:
                factor, failure = lapack.dpotrf(gram + np.diag(shift * gram.diagonal()))
        if failure:
            raise np.linalg.LinAlgError("the barrier's Hessian is singular")
        return factor


def diagonal_at(barrier: Barrier, point: Inside, radii: Floats) -> Floats:
    """The Hessian of the bounds' barrier and of ½‖z / radii‖²."""
    return radii**-2.0 + np.bincount(barrier.bounded, point.gaps**-2.0, radii.size)


def _widened(variables: Indices, rows: Floats, size: int) -> Floats:
    wide = np.zeros((len(rows), size))
    wide[:, variables] = rows
    return wide
