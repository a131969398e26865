"""Static output feedback on COMPleib plants, against the reference values beside them."""

import argparse
import csv
from pathlib import Path

import measuring

import numpy as np

from dcopt import control


def in_other_units(plant: control.Plant, random: np.random.Generator) -> control.Plant:
    """States, inputs and outputs, each rescaled by up to 30 either way."""
    x, u, y = (30 ** random.uniform(-1, 1, size) for size in (*plant.B.shape, len(plant.C)))
    return control.Plant(
        plant.A * x / x[:, None],
        plant.B * u / x[:, None],
        plant.C * x / y[:, None],
        B1=plant.B1 / x[:, None],
        C1=plant.C1 * x,
        D11=plant.D11,
        D12=plant.D12 * u,
        D21=plant.D21 / y[:, None],
    )


def swept_norm(plant: control.Plant, gain: np.ndarray) -> float:
    """A lower bound on the closed loop's norm that shares no code with dcopt."""
    A = plant.A + plant.B @ gain @ plant.C
    B, C = plant.B1 + plant.B @ gain @ plant.D21, plant.C1 + plant.D12 @ gain @ plant.C
    D, poles = plant.D11 + plant.D12 @ gain @ plant.D21, np.linalg.eigvals(A)
    if poles.real.max() >= 0:
        return np.inf
    frequencies = np.r_[0, np.geomspace(1e-6, 1e10, 3000), np.abs(poles.imag)]
    responses = (C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) + D for w in frequencies)
    return max(np.linalg.norm(response, 2) for response in responses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the plants and reference.csv")
    parser.add_argument("objective", choices=["stabilize", "hinf"])
    parser.add_argument("names", nargs="*", help="only these plants")
    parser.add_argument("--rescale", action="store_true")
    parser.add_argument("--no-polish", action="store_true")
    parser.add_argument("--time-limit", type=float, default=30.0)
    options = parser.parse_args()
    column = "hinf_best_known" if options.objective == "hinf" else "hinfstruct_stabilised"
    rows = csv.DictReader((options.folder / "reference.csv").read_text().splitlines())
    rows = [row for row in rows if row[column] and row["name"] in (options.names or [row["name"]])]
    random, ratios, found, too_low, certified = np.random.default_rng(0), [], 0, 0, 0
    seconds = []
    for row in rows:
        plant = control.read_plant(options.folder / f"{row['name']}.json")
        plant = in_other_units(plant, random) if options.rescale else plant
        result = control.design(
            plant, options.objective, polish=not options.no_polish, time_limit=options.time_limit
        )
        seconds.append(result.seconds)
        found += result.gain is not None
        certified += result.lyapunov is not None
        line = f"{row['name']:9}{result.seconds:5.1f} s  {result.status:11}{result.value}"
        if options.objective == "hinf" and result.gain is not None:
            # A best known value of zero is met by anything up to 1e-6.
            ratios.append(result.value / max(float(row[column]), 1e-6))
            too_low += swept_norm(plant, result.gain) > result.value * (1 + 1e-9) + 1e-12
            line += f"  ratio {ratios[-1]:.4f}"
        print(line + ("" if result.lyapunov else f"  {result.message}"), flush=True)
    print(f"{found} of {len(rows)} stabilised, {certified} with a Lyapunov matrix")
    if ratios:
        within = [sum(ratio <= limit for ratio in ratios) for limit in (1.01, 1.05)]
        print(f"{within[0]} within 1%, {within[1]} within 5%, {too_low} reported too low")
    print(f"median {np.median(seconds):.1f} s, peak memory {measuring.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
