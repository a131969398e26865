"""The paper's split by eigendecomposition."""

from dataclasses import dataclass

import numpy as np

from dcopt.bmi.quadratic import QuadraticPart
from dcopt.decomposers.base import Decomposer, Split
from dcopt.decomposers.matrices import blocks, positive_root, rows_as_map


@dataclass(frozen=True)
class EigenDecomposer(Decomposer):
    """Separates the positive from the negative eigenvalues of the Kronecker matrix."""

    def split(self, quadratic: QuadraticPart) -> Split:
        convex, concave = [], []
        for index, block in blocks(quadratic.kronecker_matrix()):
            values, vectors = np.linalg.eigh(block)
            convex.append((index, positive_root(values, vectors)))
            concave.append((index, positive_root(-values, vectors)))
        return Split(rows_as_map(quadratic, convex), rows_as_map(quadratic, concave))
