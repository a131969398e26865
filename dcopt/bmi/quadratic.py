"""The quadratic part of a matrix inequality."""

from dataclasses import dataclass

import numpy as np

from dcopt.arrays import Floats, Indices
from dcopt.bmi.maps import MatrixMap
from dcopt.errors import InputError


@dataclass(frozen=True, eq=False)
class QuadraticPart:
    """Q(z) = X(z)ᵀY(z) + Y(z)ᵀX(z), with X = `left` and Y = `right` of one shape (rank, order)."""

    left: MatrixMap
    right: MatrixMap

    def __post_init__(self) -> None:
        if self.left.shape != self.right.shape:
            raise InputError(
                f"the factors of a product have shapes {self.left.shape} and {self.right.shape}"
            )

    @property
    def order(self) -> int:
        """The number of rows of Q."""
        return self.left.shape[1]

    @property
    def variables(self) -> Indices:
        """The sorted indices of the variables that occur in Q."""
        return np.union1d(self.left.variable, self.right.variable)

    def __call__(self, z: Floats) -> Floats:
        """The dense matrix Q(z)."""
        product = self.left(z).T @ self.right(z)
        return product + product.T
