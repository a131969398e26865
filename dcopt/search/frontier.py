"""The open nodes of a search, and the work on one of them."""

import heapq
from collections.abc import Iterable
from itertools import count
from math import inf

from dcopt.search.base import BranchAndBound
from dcopt.search.context import SearchContext
from dcopt.search.node import Node


class Frontier:
    """Open nodes by priority. `floor` is the least bound of those settled or given up."""

    def __init__(self, search: BranchAndBound, nodes: Iterable[Node], floor: float = inf) -> None:
        self._search = search
        self._heap: list[tuple[float, int, Node]] = []
        self._arrivals = count()
        self.floor = floor
        self.processed = 0
        self.extend(nodes)

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def nodes(self) -> list[Node]:
        """The open nodes, in no order."""
        return [node for _, _, node in self._heap]

    def extend(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            heapq.heappush(self._heap, (self._search.priority(node), next(self._arrivals), node))

    def take(self, most: int) -> list[Node]:
        """Remove and return the first nodes."""
        return [heapq.heappop(self._heap)[2] for _ in range(min(most, len(self)))]

    def process_next(self, context: SearchContext) -> None:
        """Replace the first node by its children. If that is interrupted, the node stays."""
        search, children = self._search, []
        node: Node | None = self._heap[0][2]
        if node is not None and not search.settles(context, node):
            node = search.bound(context, node)
            if node is not None and not search.settles(context, node):
                search.explore(context, node)
            if node is not None and not search.settles(context, node):
                children = list(search.branch(context, node))
            self.processed += 1
        if node is not None and not children:
            self.floor = min(self.floor, node.bound)
        heapq.heappop(self._heap)
        self.extend(children)
