"""The extension point for difference-of-convex decompositions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from dcopt.bmi.maps import MatrixMap
from dcopt.bmi.quadratic import QuadraticPart


@dataclass(frozen=True, eq=False)
class Split:
    """Q(z) = U(z)ᵀU(z) − V(z)ᵀV(z), with U = `convex` and V = `concave`.

    A DC step keeps UᵀU and linearises VᵀV, so each row of U adds one row to the step's LMI.

    `paired` says that row k of U and row k of V belong together. The iteration may then replace
    them by cosh(t)·U + sinh(t)·V and sinh(t)·U + cosh(t)·V, which leaves Q as it is and shifts
    the cost of a step between the two factors of the product.
    """

    convex: MatrixMap
    concave: MatrixMap
    paired: bool = False


class Decomposer(ABC):
    """Splits a quadratic part. An instance holds settings only, and can be pickled."""

    @abstractmethod
    def split(self, quadratic: QuadraticPart) -> Split:
        """Return a split that equals `quadratic` at every z. The engine checks that it does."""
