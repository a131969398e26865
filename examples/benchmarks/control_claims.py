"""Counts false and missed claims of `control.design` on plants whose status is known exactly."""

import argparse
from collections import Counter

import measuring  # noqa: F401

import numpy as np
from known_plants import (
    IMPOSSIBLE,
    POSSIBLE,
    Case,
    dusted,
    is_impossible,
    known_case,
    rescaled,
    stabilises,
)

from dcopt import control
from dcopt.control.budget import Budget
from dcopt.control.posing import Obstacle, pose
from dcopt.control.request import Request


def status_of(case: Case, time_limit: float | None) -> str:
    """Without a time limit, only what is decided before the search."""
    if time_limit is None:
        request = Request.checked(case.plant, case.objective, bounds=case.bounds)
        try:
            with np.errstate(all="ignore"):
                pose(request, Budget(30.0))
        except Obstacle as obstacle:
            return str(obstacle.status)
        return "searched"
    result = control.design(case.plant, case.objective, bounds=case.bounds, time_limit=time_limit)
    if result.gain is not None and not stabilises(case.plant, result.gain):
        return "unstable"
    return str(result.status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--kinds", nargs="+", default=POSSIBLE + IMPOSSIBLE)
    parser.add_argument("--time-limit", type=float, help="also search, for this long in each case")
    options, counts = parser.parse_args(), Counter[tuple[str, ...]]()
    for seed in range(options.cases):
        random, kind = np.random.default_rng(seed), options.kinds[seed % len(options.kinds)]
        case = known_case(kind, random, discrete=bool(random.integers(2)))
        decades, change = random.choice([0, 3, 6, 9]), random.choice(["exact", "rounded", "dust"])
        case = dusted(case, random) if change == "dust" else case
        case = rescaled(case, random, decades, exact=change == "exact")
        truth = "impossible" if is_impossible(case) else "possible"
        assert change != "exact" or (truth == "impossible") == (kind in IMPOSSIBLE), seed
        status = status_of(case, options.time_limit)
        counts[kind, change, truth, status] += 1
        if status == "unstable" or (status == "infeasible" and truth == "possible"):
            print(f"FALSE: seed {seed} is {status}", flush=True)
            counts["all", "", "false", ""] += 1
    for row, count in sorted(counts.items()):
        print("".join(f"{word:13}" for word in row), count)
    print(f"{counts['all', '', 'false', '']} false claims in {options.cases} cases")


if __name__ == "__main__":
    main()
