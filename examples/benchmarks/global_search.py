"""Branch-and-bound: on BMIs with known optima, on random pencils, and with two workers.

Usage: python global_search.py FOLDER   (the folder holds *.json and optima.csv)
"""

import csv
import sys
from pathlib import Path

import measuring

import numpy as np
from scipy.optimize import minimize

import dcopt


def pencil(seed: int, order: int, count: int) -> tuple[dcopt.Problem, np.ndarray]:
    """The least largest eigenvalue of Σ x_i y_j F_ij, with x_0 = y_0 = 1 and the rest in [-1, 1]."""
    F = np.random.default_rng(seed).standard_normal((count + 1, count + 1, order, order))
    F = (F + F.swapaxes(2, 3)) / 2
    x, y = ([1.0, *(dcopt.Variable(bounds=(-1, 1)) for _ in range(count))] for _ in range(2))
    matrix = sum(a * sum(b * F[i, j] for j, b in enumerate(y)) for i, a in enumerate(x))
    top = dcopt.Variable()
    return dcopt.Problem(dcopt.Minimize(top), [matrix << top * np.eye(order)]), F


def brute_force(F: np.ndarray) -> float:
    """A grid over 2+2 variables, and a direct search from its best points."""

    def top(z: np.ndarray) -> np.ndarray:
        x, y = (np.insert(part.clip(-1, 1), 0, 1.0, axis=-1) for part in np.split(z, 2, axis=-1))
        return np.linalg.eigvalsh(np.einsum("...i,...j,ijab->...ab", x, y, F))[..., -1]

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 13)] * 4), axis=-1).reshape(-1, 4)
    return min(
        minimize(top, 0.99 * z, method="Nelder-Mead").fun for z in grid[np.argsort(top(grid))[:10]]
    )


def is_right(result: dcopt.Result, known: float) -> bool:
    slack = 1e-6 * (1 + abs(known))
    return (
        result.status == "optimal"
        and result.bound <= known + slack
        and result.objective <= known + 1e-3 * abs(known) + slack
    )


def summarise(title: str, results: list[tuple[bool, float]]) -> None:
    right, seconds = zip(*results, strict=True)
    print(f"{title}: {sum(right)} of {len(right)} right, longest {max(seconds):.1f} s")


def main(folder: Path) -> None:
    search, results = dcopt.GlobalMinimizer(), []
    for row in csv.DictReader((folder / "optima.csv").read_text().splitlines()):
        result = dcopt.solve(
            dcopt.read_bmi(folder / f"{row['name']}.json"), search=search, time_limit=60
        )
        results.append((is_right(result, float(row["optimum"])), result.seconds))
        print(f"{row['name']:28}{result.seconds:6.2f} s {result.iterations:5} nodes  {result}")
    summarise("known optima", results)
    results = []
    for problem, F in (pencil(seed, 4, 2) for seed in range(20)):
        result = problem.solve(search=search, time_limit=60)
        results.append((is_right(result, brute_force(F)), result.seconds))
    summarise("random pencils", results)
    alone, shared = (pencil(0, 6, 4)[0].solve(search=search, workers=workers) for workers in (1, 2))
    for result in (alone, shared):
        print(f"{result.seconds:6.1f} s {result.iterations:5} nodes  {result}")
    print(f"two workers are {alone.seconds / shared.seconds:.2f} times faster")
    print(f"peak memory {measuring.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
