"""Decides whether a system is safe."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, nullcontext
from dataclasses import replace
from os import PathLike

import dcopt
from dcopt_bc.api.conclusion import conclude, simplify, with_run
from dcopt_bc.api.explanation import explanation, undefined_terms
from dcopt_bc.api.result import Result
from dcopt_bc.api.stopping import Call
from dcopt_bc.api.system import System
from dcopt_bc.kernel.smt import Z3
from dcopt_bc.lemmas.options import Options
from dcopt_bc.search.attempts import Report
from dcopt_bc.search.plan import wants_one_barrier
from dcopt_bc.search.portfolio import find_proof
from dcopt_bc.search.schedule import Shared


def prove(
    system: System | str | PathLike[str],
    *,
    method: str = "auto",
    degree: int | None = None,
    encoding: str = "sufficient",
    lie_order: int = 1,
    time_limit: float = 60.0,
    memory_limit: float = 2000.0,
    seed: int = 0,
    decomposer: "str | dcopt.Decomposer | None" = None,
    backend: "str | dcopt.ConvexSubproblemSolver" = "auto",
    workers: int = 1,
    executor: Executor | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Prove a system safe, for all time or up to its horizon, or prove that a run enters its unsafe set.

    Args:
        system: A `System`, a problem file, or the name of one of the paper's benchmarks.
        method: "auto"; "paper" for the published algorithm; "convex" or "exponential" for a
            multiplier that is zero or constant; "branch-and-bound" for the paper's Algorithm 2.
        degree: Look only for one barrier of this degree, in place of what the system asks for.
        encoding: "necessary" loosens the conditions, and checks each candidate afterwards.
        lie_order: How many Lie derivatives the encoding has a condition for.
        time_limit: Seconds. It only cuts the search off: with one worker and one seed, any limit that
            is long enough gives the same result.
        memory_limit: Megabytes. A program that is estimated to need more is skipped.
        decomposer: For dcopt. By default "factored", and "eigen" for the method "paper".
        workers: How many attempts to run at a time, on `executor` or else on local processes.
        progress: Gets a few words as each attempt begins.
    """
    call = Call(system, time_limit)
    options = Options(
        method=method,
        degree=degree,
        encoding=encoding,
        lie_order=lie_order,
        time_limit=time_limit,
        memory_limit=memory_limit,
        seed=seed,
        decomposer=decomposer,
        backend=backend,
    )
    shared, has_form = None, False
    with call.within_limit():
        automaton = call.problem("prove")
        automaton = automaton if degree is None else replace(automaton, barrier=degree)
        has_form = wants_one_barrier(automaton, options)
        pool = dcopt.open_executor(workers) if executor is None else nullcontext(executor)
        with pool as executor, Z3() as z3:
            shared = Shared(automaton, options, z3, executor, workers, call.reporter(progress))
            with closing(shared):
                found = find_proof(shared)
            if found is not None:
                found = simplify(call, found)
                conclude(call, found, shared.sides if found.variant else found.refuter)
    report = shared.report if shared else Report()
    doubts = undefined_terms(shared.problem) if shared and call.result is None else []
    result = call.finished(explanation(report, call.stop, has_form, doubts))
    return replace(
        with_run(result, report),
        backend_seconds=shared.backend_seconds if shared else 0.0,
        dc_steps=report.dc_steps,
    )
