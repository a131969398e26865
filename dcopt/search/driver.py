"""The loop of every branch-and-bound search: limits, workers, progress and the verdict."""

import os
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import replace
from itertools import islice
from math import inf, isfinite
from typing import Any

from dcopt.bmi.problem import BMI
from dcopt.local.run import Run
from dcopt.local.solve import solve_locally
from dcopt.result import Iterate, Result, Status
from dcopt.search.base import BranchAndBound, closes_gap
from dcopt.search.batch import Batch, work_on
from dcopt.search.checkpoint import load_checkpoint, save_checkpoint
from dcopt.search.context import SearchContext
from dcopt.search.frontier import Frontier
from dcopt.search.minimizer import GlobalMinimizer
from dcopt.search.node import Node
from dcopt.search.relaxation import Relaxation
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline
from dcopt.support.executors import result_or_rerun, submit

_CHECKPOINT_SECONDS = 10.0
_NODES_PER_BATCH = 32
_MESSAGES = {
    Status.OPTIMAL: "the gap is closed",
    Status.INFEASIBLE: "every box was shown to be empty",
    Status.FEASIBLE: "the point was accepted",
    Status.NOT_FOUND: "every box was pruned or given up, and no point was accepted",
    Status.STALLED: "the boxes cannot be split further, and the gap is still open",
    Status.TIME_LIMIT: "the time limit was reached",
    Status.NODE_LIMIT: "the node limit was reached",
    Status.STOPPED: "the callback stopped the search",
    Status.INTERRUPTED: "interrupted",
}


def run_search(
    search: BranchAndBound,
    bmi: BMI,
    run: Run,
    guess: Floats | None,
    executor: Executor | None,
    workers: int,
) -> Result:
    """Run `search` on `bmi` to its end or to a limit."""
    if bmi.is_linear and isinstance(search, GlobalMinimizer):
        return solve_locally(bmi, run, guess)
    root = Relaxation(bmi, run).root()
    if root is None:
        return run.result(bmi, Status.INFEASIBLE, "the constraints without products admit no point")
    if run.deadline.passed:
        return run.result(bmi, Status.TIME_LIMIT, _MESSAGES[Status.TIME_LIMIT])
    if executor is not None and workers == 1:
        workers = os.cpu_count() or 1
    return _Driver(search, SearchContext(bmi, run, root), run, executor, workers).result(guess)


class _Driver:
    def __init__(
        self,
        search: BranchAndBound,
        context: SearchContext,
        run: Run,
        executor: Executor | None,
        workers: int,
    ) -> None:
        self._search, self._context, self._run = search, context, run
        self._executor, self._workers = executor, workers
        self._away: dict[Future[Batch], tuple[Any, ...]] = {}
        self._history: list[Iterate] = []
        state = Batch([context.root], None, [], inf)
        if search.checkpoint is not None and os.path.exists(search.checkpoint):
            state = load_checkpoint(search.checkpoint, context.bmi)
        self._frontier = Frontier(search, state.nodes, state.floor)
        self._earlier = state.processed
        context.offer(state.incumbent)
        context.visited = state.visited
        self._save()

    def result(self, guess: Floats | None) -> Result:
        context = self._context
        try:
            for point in islice(() if guess is None else context.descend(guess), 50):
                context.offer(point)
            stop = self._loop()
        except KeyboardInterrupt:
            stop = Status.INTERRUPTED
        finally:
            for future in self._away:
                future.cancel()
            self._save()
        status, bound = self._status(stop), self._bound()
        return self._run.result(
            context.bmi,
            status,
            _MESSAGES[status],
            context.incumbent if context.accepted is None else context.accepted,
            bound=bound if isfinite(bound) else None,
            iterations=self._earlier + self._frontier.processed,
            history=tuple(self._history),
        )

    def _loop(self) -> Status | None:
        context, frontier, settings = self._context, self._frontier, self._run.settings
        while (frontier or self._away) and context.accepted is None:
            if settings.target is not None and context.cutoff <= settings.target:
                return Status.FEASIBLE
            if self._run.deadline.passed:
                return Status.TIME_LIMIT
            if self._allowance() <= 0 and not self._away:
                return Status.NODE_LIMIT
            if self._executor is None:
                frontier.process_next(context)
            else:
                self._dispatch()
                self._collect()
            if self._next_save.passed:
                self._save()
            if self._report():
                return Status.STOPPED
        return None

    def _allowance(self) -> int:
        """How many more nodes may be started."""
        limit = self._search.node_limit
        promised = sum(task[-1] for task in self._away.values())
        return 1 << 30 if limit is None else limit - self._frontier.processed - promised

    def _dispatch(self) -> None:
        context, frontier, settings = self._context, self._frontier, self._run.settings
        idle = min(self._workers - len(self._away), len(frontier), self._allowance())
        # Some nodes stay behind for the worker that is free next.
        nodes = frontier.take(min(idle * _NODES_PER_BATCH, max(idle, len(frontier) // 2)))
        most = max(1, self._allowance() // max(idle, 1))
        for number in range(idle):
            own = replace(
                settings,
                callback=None,
                time_limit=self._run.deadline.remaining,
                seed=int(context.random.integers(1 << 31)),
            )
            batch = Batch(nodes[number::idle], context.incumbent, list(context.visited), inf)
            # While other workers wait for nodes, a batch comes back early.
            size = most if len(frontier) >= self._workers else min(most, 2)
            task = (batch, self._search, context.bmi, context.root, own, size)
            self._away[submit(self._executor, work_on, *task)] = task

    def _collect(self) -> None:
        context, frontier = self._context, self._frontier
        for future in wait(self._away, self._run.deadline.at_most(0.5), FIRST_COMPLETED).done:
            batch = result_or_rerun(future, work_on, *self._away[future])
            context.offer(batch.incumbent)
            context.offer(batch.accepted, lambda point: True)
            context.visited += batch.visited
            frontier.extend(batch.nodes)
            frontier.floor = min(frontier.floor, batch.floor)
            frontier.processed += batch.processed
            self._run.backend_seconds += batch.backend_seconds
            del self._away[future]

    def _open_nodes(self) -> list[Node]:
        return self._frontier.nodes + [
            node for task in self._away.values() for node in task[0].nodes
        ]

    def _bound(self) -> float:
        open_bound = min((node.bound for node in self._open_nodes()), default=inf)
        return min(open_bound, self._frontier.floor, self._context.cutoff)

    def _report(self) -> bool:
        """Record a better incumbent, and tell the callback. True if that asks to stop."""
        context, callback = self._context, self._run.settings.callback
        objective = None if context.incumbent is None else context.cutoff
        improved = objective != (self._history[-1].objective if self._history else None)
        if not improved and callback is None:
            return False
        bound, nodes = self._bound(), self._earlier + self._frontier.processed
        seconds = self._run.deadline.elapsed
        state = Iterate(
            nodes, objective, context.incumbent, seconds, bound if isfinite(bound) else None
        )
        if improved:
            self._history.append(state)
        return bool(callback is not None and callback(state))

    def _status(self, stop: Status | None) -> Status:
        context, bound = self._context, self._bound()
        if context.accepted is not None:
            return Status.FEASIBLE
        if bound == inf:
            return Status.INFEASIBLE
        # A search that settles nodes by another rule is not after the minimum.
        minimises = type(self._search).settles is BranchAndBound.settles
        if minimises and closes_gap(context.bmi, context.cutoff, bound, self._search.gap):
            return Status.OPTIMAL
        if stop is not None:
            return stop
        return Status.STALLED if minimises and context.incumbent is not None else Status.NOT_FOUND

    def _save(self) -> None:
        self._next_save = Deadline(_CHECKPOINT_SECONDS)
        if self._search.checkpoint is not None:
            context, frontier = self._context, self._frontier
            state = Batch(self._open_nodes(), context.incumbent, context.visited, frontier.floor)
            state = replace(state, processed=self._earlier + frontier.processed)
            save_checkpoint(self._search.checkpoint, context.bmi, state)
