import json

import pytest
from typer.testing import CliRunner

from dcopt.cli import app
from tests.builders import SAMPLES

BMI = str(SAMPLES / "bmi-v1.json")


def run(*words):
    outcome = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    lines = outcome.stdout.splitlines()
    return outcome.exit_code, list(map(json.loads, lines)) if "--json" in words else outcome.stdout


def test_local_and_global_solves():
    code, [local] = run("solve", BMI, "--json")
    assert (code, local["status"], local["bound"]) == (0, "converged", None)
    code, [best] = run(
        "solve",
        BMI,
        "--json",
        "--global",
        "--workers",
        2,
        "--backend",
        "cvxopt",
        "--decomposer",
        "eigen",
    )
    assert (code, best["status"]) == (0, "optimal") and best["bound"] <= -19 / 3 + 1e-7
    assert best["point"] == pytest.approx([1 / 3, 3], abs=1e-3)


def test_each_file_gets_a_line_and_the_worst_sets_the_exit_code(tmp_path):
    (empty := tmp_path / "empty.dat-s").write_text(
        "1\n1\n-2\n1\n0 1 1 1 1\n1 1 1 1 1\n1 1 2 2 -1\n"
    )
    code, lines = run("solve", BMI, empty, "--json")
    assert (code, [line["status"] for line in lines]) == (3, ["converged", "infeasible"])
    code, lines = run("solve", tmp_path / "missing.json", BMI, "--json")
    assert code == 2 and "cannot read" in lines[0]["error"] and len(lines) == 2
    assert run("solve", BMI, "--global", "--node-limit", 0)[0] == 1


def test_write_converts_a_file(tmp_path):
    (source := tmp_path / "a.dat-s").write_text("1\n1\n1\n2\n0 1 1 1 3\n1 1 1 1 1\n")
    run("solve", source, "--write", tmp_path / "a.json")
    code, text = run("solve", tmp_path / "a.json")
    assert code == 0 and "optimal" in text and "objective 6" in text


def test_control(tmp_path):
    (plant := tmp_path / "plant.json").write_text('{"A": [[1.5]], "B": [[1]], "C": [[1]]}')
    code, [line] = run("control", plant, "--json")
    assert (
        code == 0 and line["value"] == pytest.approx(1.5 + line["gain"][0][0]) and line["value"] < 0
    )
    code, [line] = run(
        "control",
        plant,
        "--json",
        "--discrete",
        "--objective",
        "abscissa",
        "--max-gain",
        1,
        "--time-limit",
        1,
    )
    assert (code, line["value"]) == (0, pytest.approx(0.5))
    code, [line] = run("control", plant, "--json", "--pattern", "0", "--time-limit", 0.2)
    assert (code, line["status"], line["gain"], line["abscissa"]) == (1, "not_found", None, 1.5)
