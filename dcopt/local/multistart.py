"""Local solves from several starts, of which the best is kept."""

from concurrent.futures import Executor
from dataclasses import replace
from time import time

from dcopt.bmi.problem import BMI
from dcopt.local.run import Run
from dcopt.local.solve import solve_locally
from dcopt.local.start import random_guess
from dcopt.result import Iterate, Result, Status
from dcopt.settings import Settings
from dcopt.support.arrays import Floats
from dcopt.support.executors import run_all

_FINAL = (Status.INFEASIBLE, Status.FEASIBLE, Status.INTERRUPTED, Status.STOPPED)


def solve_from_starts(
    bmi: BMI, run: Run, guess: Floats | None, executor: Executor | None
) -> Result:
    """The best of `settings.starts` local solves. The callback sees the best after each one."""
    settings = run.settings
    # Other processes share no monotonic clock with this one.
    end = None if settings.time_limit is None else time() + settings.time_limit
    tasks = (
        (
            bmi,
            replace(settings, seed=settings.seed + number, callback=None),
            random_guess(bmi, run, 10.0 ** (number % 3 - 1)) if number else guess,
            end,
        )
        for number in range(settings.starts)
    )
    best = run.result(bmi, Status.INTERRUPTED, "interrupted")
    steps = 0
    try:
        for result in run_all(executor, _solve_until, tasks):
            steps += result.iterations
            run.backend_seconds += result.backend_seconds
            if best.objective is None or (
                result.objective is not None and result.objective < best.objective
            ):
                best = result
            progress = Iterate(steps, best.objective, best.point, run.deadline.elapsed)
            if result.status in _FINAL or result.status is Status.TIME_LIMIT:
                best = replace(best, status=result.status, message=result.message)
                break
            if settings.callback is not None and settings.callback(progress):
                best = replace(
                    best, status=Status.STOPPED, message="the callback stopped the solve"
                )
                break
    except KeyboardInterrupt:
        best = replace(best, status=Status.INTERRUPTED, message="interrupted")
    seconds = run.deadline.elapsed
    return replace(best, iterations=steps, seconds=seconds, backend_seconds=run.backend_seconds)


def _solve_until(bmi: BMI, settings: Settings, guess: Floats | None, end: float | None) -> Result:
    limit = None if end is None else max(0.0, end - time())
    return solve_locally(bmi, Run(replace(settings, time_limit=limit)), guess, attempts=2)
