"""The default split, straight from the factors."""

from dataclasses import dataclass
from math import sqrt

from dcopt.bmi.maps import combination
from dcopt.bmi.quadratic import QuadraticPart
from dcopt.decomposers.base import Decomposer, Split

_HALF = sqrt(0.5)


@dataclass(frozen=True)
class FactoredDecomposer(Decomposer):
    """XᵀY + YᵀX = ½(X+Y)ᵀ(X+Y) − ½(X−Y)ᵀ(X−Y). A step's LMI grows only by the rank."""

    def split(self, quadratic: QuadraticPart) -> Split:
        left, right = quadratic.left, quadratic.right
        return Split(
            combination(left, right, (_HALF, _HALF)),
            combination(left, right, (_HALF, -_HALF)),
            paired=True,
        )
