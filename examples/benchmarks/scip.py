"""Branch-and-bound beside SCIP, on pooling problems and on quadratic programs over a box.

Usage: python scip.py [SEED] [NAME...]   (needs the `benchmarks` extra)

Both get the same formulas and a gap of 1e-3, and only their solves are timed.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import geometric_mean
from time import perf_counter
from typing import Any

import measuring

import numpy as np
import pyscipopt

import dcopt

GAP, LIMIT = 1e-3, 60.0
Model = Callable[[Callable[[float, float], Any]], tuple[Any, list[Any]]]


def haverly(demand: float, price: float, variable: Callable[[float, float], Any]) -> Any:
    """Haverly's problem: two sources share a pool, and a third is blended in directly."""
    a, b, cx, cy, px, py = (variable(0, 800) for _ in range(6))
    sulphur = variable(1, 3)
    return 6 * a + price * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy), [
        a + b == px + py,
        sulphur * (px + py) == 3 * a + b,
        px + cx <= demand,
        py + cy <= 200,
        sulphur * px + 2 * cx <= 2.5 * (px + cx),
        sulphur * py + 2 * cy <= 1.5 * (py + cy),
    ]


def pooling(seed: int, sizes: tuple[int, int, int, int], variable: Callable[..., Any]) -> Any:
    """Sources feed pools, which feed products that must keep limits on some qualities."""
    (sources, pools, products, kinds), random = sizes, np.random.default_rng([seed, *sizes])
    quality, limit = (
        random.uniform(0.5, 4, (sources, kinds)),
        random.uniform(2, 3, (products, kinds)),
    )
    cost = 16 - 3 * quality.mean(axis=1) + random.uniform(-1, 1, sources)
    price = 20 - 3 * limit.mean(axis=1) + random.uniform(-1, 1, products)
    supply, demand = random.uniform(50, 150, sources), random.uniform(50, 150, products)
    feeds = [random.choice(sources, 3, replace=False) for _ in range(pools)]
    inflow = {(i, k): variable(0, supply[i]) for k in range(pools) for i in feeds[k]}
    outflow = {(k, j): variable(0, demand[j]) for k in range(pools) for j in range(products)}
    mix = {
        (k, q): variable(quality[feeds[k], q].min(), quality[feeds[k], q].max())
        for k, q in product(range(pools), range(kinds))
    }
    through = [sum(outflow[k, j] for j in range(products)) for k in range(pools)]
    sold = [sum(outflow[k, j] for k in range(pools)) for j in range(products)]
    constraints = [sum(inflow[i, k] for i in feeds[k]) == through[k] for k in range(pools)]
    constraints += [sold[j] <= demand[j] for j in range(products)]
    for i in sorted({i for i, _ in inflow}):
        constraints.append(sum(flow for (s, _), flow in inflow.items() if s == i) <= supply[i])
    for k, q in mix:
        constraints.append(
            mix[k, q] * through[k] == sum(quality[i, q] * inflow[i, k] for i in feeds[k])
        )
    for j, q in product(range(products), range(kinds)):
        constraints.append(
            sum(mix[k, q] * outflow[k, j] for k in range(pools)) <= limit[j, q] * sold[j]
        )
    spent = sum(cost[i] * flow for (i, _), flow in inflow.items())
    return spent - sum(price[j] * sold[j] for j in range(products)), constraints


def box_qp(seed: int, size: int, density: float, variable: Callable[..., Any]) -> Any:
    """An indefinite quadratic with whole coefficients from −50 to 50, on the unit cube."""
    random, x = np.random.default_rng([seed, size]), [variable(0, 1) for _ in range(size)]
    weights = np.triu(
        random.integers(-50, 51, (size, size)) * (random.random((size, size)) < density)
    )
    rows = (sum(float(w) * y for w, y in zip(row, x, strict=True) if w) for row in weights)
    slopes = random.integers(-50, 51, size).tolist()
    return sum(y * (row + slope) for y, row, slope in zip(x, rows, slopes, strict=True)), []


def models(seed: int) -> Iterator[tuple[str, Model]]:
    for number, data in enumerate([(100, 16), (600, 16), (100, 13)], 1):
        yield f"haverly-{number}", partial(haverly, *data)
    for sizes in (4, 2, 3, 1), (5, 2, 4, 2), (6, 3, 4, 2), (8, 4, 5, 2):
        yield f"pooling-{'-'.join(map(str, sizes))}", partial(pooling, seed, sizes)
    for size, density in (
        (5, 1.0),
        (10, 1.0),
        (15, 1.0),
        (20, 0.5),
        (20, 1.0),
        (30, 0.3),
        (30, 0.8),
        (50, 0.15),
    ):
        yield f"box-{size}-{density}", partial(box_qp, seed, size, density)


def by_dcopt(model: Model) -> tuple[float, dcopt.Result]:
    cost, constraints = model(lambda lower, upper: dcopt.Variable(bounds=(lower, upper)))
    problem, search = (
        dcopt.Problem(dcopt.Minimize(cost), constraints),
        dcopt.GlobalMinimizer(gap=GAP),
    )
    return measuring.best_of(3, problem.solve, search=search, time_limit=LIMIT)


def by_scip(model: Model) -> tuple[float, Any]:
    runs: list[tuple[float, Any]] = []
    while len(runs) < 3 and sum(seconds for seconds, _ in runs) < 3:
        scip = pyscipopt.Model()
        cost, constraints = model(lambda lower, upper, scip=scip: scip.addVar(lb=lower, ub=upper))
        if cost.degree() > 1:
            ceiling = scip.addVar(lb=None)
            cost, constraints = ceiling, [*constraints, cost <= ceiling]
        scip.addConss(constraints)
        scip.setObjective(cost)
        scip.hideOutput()
        scip.setParams({"limits/gap": GAP, "limits/time": LIMIT})
        started = perf_counter()
        scip.optimize()
        runs.append((perf_counter() - started, scip))
    return min(runs, key=lambda run: run[0])


def main(seed: int, names: tuple[str, ...]) -> None:
    ratios: dict[str, list[float]] = {}
    for name, model in models(seed):
        if not name.startswith(names or ""):
            continue
        (theirs, scip), (ours, result) = by_scip(model), by_dcopt(model)
        slack = 1e-5 * (1 + abs(scip.getObjVal()))
        agrees = (
            result.bound <= scip.getObjVal() + slack
            and scip.getDualbound() <= result.objective + slack
        )
        ratios.setdefault("box QPs" if name.startswith("box") else "pooling", []).append(
            ours / theirs
        )
        print(
            f"{name:18} SCIP {theirs:6.3f} s {scip.getNNodes():6} nodes   dcopt {ours:6.3f} s "
            f"{result.iterations:6} nodes {result.status:10} {ours / theirs:6.1f} times"
            + "   DISAGREE"
            * (not agrees),
            flush=True,
        )
    for family, own in ratios.items():
        span = f"from {min(own):.1f} to {max(own):.1f}"
        print(f"{family}: {geometric_mean(own):.1f} times SCIP's time, {span}")
    print(f"peak memory {measuring.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 0, tuple(sys.argv[2:]))
