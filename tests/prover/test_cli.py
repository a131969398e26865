import json
import shutil
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from dcopt_bc.cli.commands import app
from tests.builders import ROOT, SAMPLES, parser

UNSAFE = """name = "[bold]\\u001b[2J"
variables = ["x"]
initial = "x == 0"
unsafe = "x > 1"
flow = { x = "1" }
"""


def run(*words):
    outcome = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    lines = outcome.stdout.splitlines()
    return outcome.exit_code, list(map(json.loads, lines)) if "--json" in words else outcome.output


def command(module, *words, flags=()):
    return subprocess.run(
        [sys.executable, *flags, "-m", module, *map(str, words)], capture_output=True, text=True
    )


def test_prove_then_check(tmp_path):
    code, [line] = run(
        "prove", "arch3", "--json", "--certificate", proof := tmp_path / "proof.json"
    )
    assert (code, line["verdict"], line["counterexample"]) == (0, "safe", None) and line[
        "seconds"
    ] > 0
    assert len(parser("x1 x2").region(line["invariant"]["main"], "invariant")) == 1
    assert [
        run("check", proof, *more)[0]
        for more in ([], ["--problem", "arch3"], ["--problem", "arch2"])
    ] == [0, 0, 1]
    assert run("check", SAMPLES / "bmi-v1.json")[0] == 2


@pytest.mark.parametrize("workers", [1, 2])
def test_a_folder_gives_a_line_for_each_file(tmp_path, workers):
    (tmp_path / "a.toml").write_text(UNSAFE)
    shutil.copy(ROOT / "examples/thermostat.toml", tmp_path / "b.toml")
    code, lines = run(
        "prove", tmp_path, "--json", "--workers", workers, "--certificate", tmp_path / "proofs"
    )
    assert (code, [line["verdict"] for line in lines]) == (3, ["unsafe", "safe"])
    assert lines[0]["counterexample"]["time"] > 1 and [
        p.name for p in (tmp_path / "proofs").iterdir()
    ] == ["b.json"]


def test_a_bad_file_does_not_stop_the_others(tmp_path):
    (tmp_path / "a.toml").write_text(UNSAFE.replace('"1"', '"sin(x)"'))
    code, text = run("prove", tmp_path / "a.toml", "arch3")
    assert code == 2 and "`flow.x`, character 1" in text and "1 error, 1 safe" in text


def test_names_cannot_command_the_terminal(tmp_path):
    (tmp_path / "a.toml").write_text(UNSAFE)
    code, text = run("prove", tmp_path / "a.toml")
    assert code == 3 and "[bold]\\x1b[2J: unsafe" in text and "simulated" in text


def test_verify():
    code, [line] = run("verify", "overview", "--barrier", "-x2", "--json")
    assert (code, line["valid"]) == (0, True)
    code, [line] = run("verify", "overview", "--barrier", "main: x2", "--json")
    assert (code, line["valid"], line["violation"]["condition"]) == (1, False, "initial")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["prove", "lorentz"], "did you mean `lorenz`"),
        (["prove", "lorenz", "--method", "magic"], "choose one of"),
        (
            ["prove", SAMPLES / "problem-v1.toml", "--certificate", SAMPLES / "problem-v1.toml"],
            "overwritten",
        ),
    ],
)
def test_bad_input_gives_code_2_and_no_traceback(words, cause):
    outcome = command("dcopt_bc", *words)
    assert outcome.returncode == 2 and cause in outcome.stderr and "Traceback" not in outcome.stderr


@pytest.mark.parametrize(
    "words",
    [
        ["dcopt", "--help"],
        ["dcopt", "--version"],
        ["dcopt_bc", "prove", "--help"],
        ["dcopt_bc", "check", SAMPLES / "certificate-v1.json"],
    ],
)
def test_help_and_check_load_nothing_heavy(words):
    outcome = command(*words, flags=["-X", "importtime"])
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in outcome.stderr.splitlines()}
    assert outcome.returncode == 0 and "typer" in loaded
    assert not loaded & {
        "numpy",
        "scipy",
        "sympy",
        "matplotlib",
        "clarabel",
        "cvxopt",
        "picos",
        "z3",
    }
