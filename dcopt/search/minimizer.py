"""The search for a global minimum."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from dcopt.relaxation.node import Node
from dcopt.search.base import BranchAndBound
from dcopt.search.bounding import Bounding
from dcopt.search.context import SearchContext
from dcopt.search.incumbents import look_for_points

# Where no relaxation has a bound, the cause is a variable without bounds, which splitting leaves so.
_DEEPEST_WITHOUT_BOUND = 4


@dataclass(frozen=True, kw_only=True)
class GlobalMinimizer(BranchAndBound):
    """Best first, with cuts and bound tightening, and with local steps for incumbents."""

    def bound(self, context: SearchContext, node: Node) -> Node | None:
        return Bounding(self, context).bounded(node)

    def branch(self, context: SearchContext, node: Node) -> Sequence[Node]:
        is_unproved = node.relaxed is None and context._problem.is_open.any()
        is_hopeless = (node.bound == -inf or is_unproved) and node.depth >= _DEEPEST_WITHOUT_BOUND
        return () if is_hopeless else super().branch(context, node)

    def explore(self, context: SearchContext, node: Node) -> None:
        look_for_points(self, context, node)
