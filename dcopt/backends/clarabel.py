"""Clarabel: the fastest choice for small cones, however many."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from time import perf_counter

import numpy as np
from scipy.sparse import csc_array

from dcopt.conic.program import ConicProgram, ConicSolution, ConicStatus
from dcopt.conic.solver import ConvexSubproblemSolver

_STATUSES = {
    "Solved": ConicStatus.OPTIMAL,
    "AlmostSolved": ConicStatus.OPTIMAL,
    "PrimalInfeasible": ConicStatus.INFEASIBLE,
    "AlmostPrimalInfeasible": ConicStatus.INFEASIBLE,
    "DualInfeasible": ConicStatus.UNBOUNDED,
    "AlmostDualInfeasible": ConicStatus.UNBOUNDED,
    "MaxIterations": ConicStatus.LIMIT,
    "MaxTime": ConicStatus.LIMIT,
    "InsufficientProgress": ConicStatus.INACCURATE,
    "NumericalError": ConicStatus.INACCURATE,
}


@dataclass(frozen=True)
class ClarabelSolver(ConvexSubproblemSolver):
    """Clarabel's interior-point method. Its row layout is ours."""

    tolerance: float = 1e-8

    def solve(self, program: ConicProgram, time_limit: float | None = None) -> ConicSolution:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.max_iter = 80
        # With this on, SDPLIB's control1 comes back "Solved" at a wrong value.
        settings.chordal_decomposition_enable = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = self.tolerance
        if time_limit is not None:
            settings.time_limit = time_limit
        cones = [
            clarabel.ZeroConeT(program.cones.zero),
            clarabel.NonnegativeConeT(program.cones.nonnegative),
            *map(clarabel.SecondOrderConeT, program.cones.second_order),
            *map(clarabel.PSDTriangleConeT, program.cones.psd),
        ]
        no_quadratic = _zero_matrix(program.c.size)
        started = perf_counter()
        with _without_panic_reports():
            solver = clarabel.DefaultSolver(
                no_quadratic, program.c, program.A, program.b, cones, settings
            )
            answer = solver.solve()
        seconds = perf_counter() - started
        word = str(answer.status)
        status = _STATUSES.get(word, ConicStatus.FAILED)
        return ConicSolution(status, np.array(answer.x), np.array(answer.z), word, seconds)


@lru_cache(maxsize=32)
def _zero_matrix(order: int) -> csc_array:
    return csc_array((order, order))


@contextmanager
def _without_panic_reports() -> Iterator[None]:
    """Rust reports a panic on descriptor 2, which is muted unless another thread may need it."""
    try:
        saved = os.dup(2) if threading.active_count() == 1 else None
    except OSError:
        saved = None
    if saved is None:
        yield
        return
    try:
        sink = os.open(os.devnull, os.O_WRONLY)
        os.dup2(sink, 2)
        os.close(sink)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
