"""The paper's comparison of decompositions on its 24 systems, as a table and a plot.

Usage: python decompositions.py [PLOT.png]
"""

import sys
from dataclasses import dataclass, field
from statistics import median
from time import perf_counter

import measuring

from matplotlib.figure import Figure

import dcopt
import dcopt_bc
from dcopt.registry import DECOMPOSERS

TIME_LIMIT = 10.0


@dataclass
class Timed(dcopt.Decomposer):
    inner: dcopt.Decomposer
    seconds: list[float] = field(default_factory=list)

    def split(self, quadratic: dcopt.QuadraticPart) -> dcopt.Split:
        started = perf_counter()
        split = self.inner.split(quadratic)
        self.seconds.append(perf_counter() - started)
        return split


def measure(name: str, decomposer: str) -> tuple[bool, int, float | None]:
    """Whether the paper's method proves the system, its DC steps, and the first split's seconds."""
    timed = Timed(DECOMPOSERS.resolve(decomposer))
    try:
        result = dcopt_bc.prove(name, method="paper", decomposer=timed, time_limit=TIME_LIMIT)
    except dcopt.InputError:  # The decomposer refuses the matrix as too large.
        return False, 0, None
    return result.verdict == "safe", result.dc_steps, timed.seconds[0] if timed.seconds else None


def main(plot: str) -> None:
    names, rows = list(DECOMPOSERS.built_in), {}
    print(
        "DC steps (milliseconds to split); a dash for no proof\n"
        + " " * 16
        + "".join(f"{n:>15}" for n in names)
    )
    for system in dcopt_bc.paper_benchmarks():
        rows[system] = [measure(system, name) for name in names]
        cells = (
            f"{steps if safe else '-'}" + (f" ({1e3 * split:.1f})" if split else "")
            for safe, steps, split in rows[system]
        )
        print(f"{system:16}" + "".join(f"{cell:>15}" for cell in cells), flush=True)
    stepped = {
        system: row
        for system, row in rows.items()
        if any(steps or split for _, steps, split in row)
    }
    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for k, name in enumerate(names):
        column = [row[k] for row in stepped.values()]
        places = [index + (k - 2.5) / 7 for index in range(len(column))]
        top.bar(places, [steps * safe for safe, steps, _ in column], 1 / 7, label=name)
        bottom.bar(places, [1e3 * (split or 0) for _, _, split in column], 1 / 7)
        shared = [row[k] for row in stepped.values() if all(safe for safe, _, _ in row)]
        proofs, steps = sum(row[k][0] for row in rows.values()), sum(s for _, s, _ in shared)
        print(
            f"{name:13} {proofs} proofs; on the {len(shared)} that need steps and all prove: "
            f"{steps} steps, median split {1e3 * median(t for _, _, t in shared):.2f} ms"
        )
    top.set(ylabel="DC steps to a proof (no bar: no proof)", yscale="symlog")
    top.legend(
        ncols=6, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
    )
    bottom.set(ylabel="milliseconds to split", yscale="log")
    bottom.set_xticks(range(len(stepped)), list(stepped), rotation=30, ha="right")
    figure.savefig(plot, dpi=90)
    print(f"peak memory {measuring.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "decompositions.png")
