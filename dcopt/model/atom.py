"""A convex or concave function, for which an expression holds an unknown of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from dcopt.support.arrays import Floats

if TYPE_CHECKING:
    from dcopt.model.constraints import Constraint
    from dcopt.model.expression import Expression

Evaluate = Callable[["Expression"], Floats]


class Restated(NamedTuple):
    """A constraint in place of another, whose dual value is `weights` times its own, summed."""

    constraint: "Constraint"
    weights: Floats


class Atom(ABC):
    """The unknown bounds the function: from above if `curvature` is 1, and from below if it is −1.

    Attributes:
        advice: Ends the message for a use on the wrong side.
    """

    curvature: int
    advice = ""

    @abstractmethod
    def value(self, evaluate: Evaluate) -> Floats:
        """The function itself, given the values of its arguments."""

    @abstractmethod
    def definition(self, bound: "Expression") -> list["Constraint"]:
        """Constraints that make `bound` one, and that the function's own value can meet."""

    def restated(self, limit: "Expression") -> Restated | None:
        """That the scalar `limit` is a bound, if that can be said without the unknown."""
        return None
