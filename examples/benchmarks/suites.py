"""Counts the problems that `prove` decides, and checks each proof from its file."""

import argparse
import csv
import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import measuring

import numpy as np
import tomli_w
import variations

import dcopt
import dcopt_bc

VARIATIONS = {"units": variations.in_other_units, "unsafe": variations.with_unsafe_on_a_run}


def has_varying_multiplier(certificate: dcopt_bc.Certificate) -> bool:
    """Whether it has a cofactor that is not constant, from a search or from a division."""
    with TemporaryDirectory() as scratch:
        certificate.save(path := Path(scratch, "proof.json"))
        cases = json.loads(path.read_text()).get("cases", [])
    claims = (claim for case in cases for each in case["invariants"] for claim in each)
    return any(re.search(r"[^-\d./]", claim.get("cofactor", "")) for claim in claims)


def problems(folder: str, options: argparse.Namespace) -> Iterator[tuple[dcopt_bc.System, str]]:
    """Each system with its label. A folder of other tools' files lists them in `index.csv`."""
    if folder == "paper":
        yield from ((dcopt_bc.System.load(name), "safe") for name in dcopt_bc.paper_benchmarks())
        return
    for file in sorted(Path(folder).glob("*.toml")):
        yield dcopt_bc.System.load(file), tomllib.loads(file.read_text()).get("expected")
    index = Path(folder, "index.csv")
    for row in csv.DictReader(index.read_text().splitlines()) if index.exists() else ():
        entry = row["entry"] if row["file"].endswith(".kyx") else None
        try:
            tables = tomllib.loads(dcopt_bc.convert(Path(folder, row["file"]), entry=entry))
        except dcopt.InputError as refusal:
            print(f"refused: {refusal}")
            continue
        if options.no_hints and not tables.pop("hints", None):
            continue
        with TemporaryDirectory() as scratch:
            (path := Path(scratch, "problem.toml")).write_text(tomli_w.dumps(tables))
            system = dcopt_bc.System.load(path)
        yield system, row["expected"]


def run(folder: str, options: argparse.Namespace) -> None:
    counts, seconds, deciding = Counter(), [], 0.0
    for number, (system, expected) in enumerate(problems(folder, options)):
        if options.only not in system.name:
            continue
        if options.vary:
            system = VARIATIONS[options.vary](system, np.random.default_rng([options.seed, number]))
            expected = "unsafe" if options.vary == "unsafe" else expected
        attempts = [""]
        result = dcopt_bc.prove(
            system, time_limit=options.time_limit, method=options.method, progress=attempts.append
        )
        marks = [str(result.verdict)]
        if expected and result.verdict not in ("unknown", expected):
            marks.append("AGAINST ITS LABEL")
        if proof := result.certificate or result.counterexample:
            with TemporaryDirectory() as scratch:
                proof.save(path := Path(scratch, "proof.json"))
                marks += ["REJECTED"] * (not type(proof).load(path).check(system))
        marks += ["suspect"] * (result.suspect is not None)
        if result.certificate is not None:
            marks += ["by a sweep"] * ("sweep" in result.certificate.basis)
            marks += ["with Z3"] * result.certificate.uses_smt
            marks += ["multiplier not constant"] * has_varying_multiplier(result.certificate)
            marks += ["by the bilinear search"] * ("DC steps" in attempts[-1])
            marks += ["domain proved"] * result.domain_is_proved
            marks += ["vacuous"] * any("vacuous" in warning for warning in result.warnings)
        counts.update(marks)
        seconds.append(result.seconds)
        deciding += result.seconds * (result.verdict != "unknown")
        print(f"{system.name:40}{result.seconds:7.2f} s  {', '.join(marks)}", flush=True)
    decided = counts["safe"] + counts["unsafe"]
    print(
        f"{Path(folder).name}: {decided} of {len(seconds)} decided {dict(counts)}; "
        f"median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s, "
        f"{deciding:.0f} s for those decided, "
        f"peak {measuring.peak_megabytes():.0f} MB\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", help="folders of problem files, or `paper`")
    parser.add_argument("--vary", choices=VARIATIONS)
    parser.add_argument("--only", default="", help="a part of a problem's name")
    parser.add_argument("--no-hints", action="store_true", help="entries with hints, without them")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=30.0)
    arguments = parser.parse_args()
    for each in arguments.folders:
        run(each, arguments)
