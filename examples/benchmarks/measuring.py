"""What the benchmark scripts share. Import it first: it keeps BLAS on one thread."""

import os
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"


def peak_megabytes() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """The function's result, from a process whose peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def best_of(
    count: int, function: Callable[..., Any], *args: Any, **options: Any
) -> tuple[float, Any]:
    """The least time of some calls, with that call's result. A slow call is not repeated."""
    timings = []
    while len(timings) < count and sum(seconds for seconds, _ in timings) < 3:
        started = perf_counter()
        result = function(*args, **options)
        timings.append((perf_counter() - started, result))
    return min(timings, key=lambda timing: timing[0])
