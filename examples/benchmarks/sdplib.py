"""Each back end on SDPA files with published optima.

Usage: python sdplib.py FOLDER [BACKEND...]  (the folder holds *.dat-s and optima.csv)
"""

import csv
import sys
from pathlib import Path

import measuring

import dcopt

CLAIMS = {"primal infeasible": dcopt.Status.INFEASIBLE, "dual infeasible": dcopt.Status.UNBOUNDED}


def agrees(result: dcopt.Result, published: str) -> bool:
    if published in CLAIMS:
        return result.status is CLAIMS[published]
    optimum = float(published)
    return result.objective is not None and abs(result.objective - optimum) <= 1e-4 * abs(optimum)


def main(folder: Path) -> None:
    rows = list(csv.DictReader((folder / "optima.csv").read_text().splitlines()))
    for backend in sys.argv[2:] or ("clarabel", "cvxopt", "picos", "auto"):
        right = certified = wrong = 0
        for row in rows:
            result = dcopt.solve(dcopt.read_bmi(folder / f"{row['name']}.dat-s"), backend=backend)
            good = agrees(result, row["optimum"])
            claims = result.status in ("optimal", "infeasible", "unbounded")
            right, certified = right + good, certified + (good and claims)
            wrong += claims and not good
            print(f"{backend:9}{row['name']:9}{result.seconds:6.2f} s  {row['optimum']:18}{result}")
        print(
            f"{backend}: {right} of {len(rows)} agree, {certified} certified, {wrong} wrong claims\n"
        )
    print(f"peak memory {measuring.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
