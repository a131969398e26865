"""A box of the search."""

from dataclasses import dataclass, replace
from math import inf

from dcopt.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Node:
    """The points between `lower` and `upper`, none of which has an objective below `bound`.

    Once a relaxation is solved, `relaxed` is its point, and `errors` says for each variable how
    much the relaxation gained from breaking the products that hold it.
    """

    lower: Floats
    upper: Floats
    bound: float = -inf
    depth: int = 0
    relaxed: Floats | None = None
    errors: Floats | None = None

    def bisect(self, variable: int, at: float | None = None) -> tuple["Node", "Node"]:
        """The two halves on either side of `at`, by default the middle."""
        cut = (self.lower[variable] + self.upper[variable]) / 2 if at is None else at
        below, above = self.upper.copy(), self.lower.copy()
        below[variable] = above[variable] = cut
        child = Node(self.lower, self.upper, self.bound, self.depth + 1)
        return replace(child, upper=below), replace(child, lower=above)
