"""Runs `bound`, `synthesize` or `region` on a folder, beside the figures in its `reference.csv`."""

import argparse
import csv
from pathlib import Path
from tempfile import TemporaryDirectory

import measuring

import numpy as np

import dcopt_bc


def of_bound(result: dcopt_bc.BoundResult, row: dict[str, str]) -> tuple[bool, str]:
    """Met within twice the best floating-point figure and halfway from it to 1, or below 1e-5."""
    figures = [float(row[key]) for key in row if key.startswith("floating_point") and row[key]]
    best, bound = min(figures, default=1.0), result.probability or 1.0
    false = " BELOW THE SIMULATED LIMIT" * (bound < float(row["lower_999"]))
    is_met = bound <= min(2 * best, (best + 1) / 2) or bound < 1e-5
    return is_met, f"{bound:.3g}, in floating point {best:.3g}{false}"


def of_controller(result: dcopt_bc.SynthesisResult, row: dict[str, str]) -> tuple[bool, str]:
    false = " AGAINST ITS LABEL" * bool(result.controller and row["expected"] == "unsafe")
    return result.controller is not None, f"{result.to_json()['controller']}{false}"


def of_region(result: dcopt_bc.RegionResult, row: dict[str, str]) -> tuple[bool, str]:
    """Met at 70% of the true volume."""
    share = (result.volume or 0.0) / float(row["true_volume_staying_in_box"])
    return share >= 0.7, f"{share:.1%} of the true volume" + " TOO LARGE" * (share > 1.04)


JUDGES = {"bound": of_bound, "synthesize": of_controller, "region": of_region}


def run(command: str, folder: Path, only: str, **options: object) -> None:
    rows = csv.DictReader((folder / "reference.csv").read_text().splitlines())
    met, seconds = [], []
    for row in (row for row in rows if only in row["name"]):
        system = dcopt_bc.System.load(folder / f"{row['name']}.toml")
        result = getattr(dcopt_bc, command)(system, **options)
        is_met, words = JUDGES[command](result, row)
        if result.certificate is not None:
            with TemporaryDirectory() as scratch:
                result.certificate.save(path := Path(scratch, "proof.json"))
                words += " REJECTED" * (not dcopt_bc.Certificate.load(path).check(system))
        met.append(is_met)
        seconds.append(result.seconds)
        print(f"{row['name']:30}{result.seconds:6.1f} s  {'met' if is_met else '-':4}{words}")
    print(
        f"{folder.name}: {sum(met)} of {len(met)} met; median {np.median(seconds):.1f} s, "
        f"peak {measuring.peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("command", choices=JUDGES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a part of a problem's name")
    parser.add_argument("--method", help="for `region`")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--time-limit", type=float)
    run(**vars(parser.parse_args()))
