import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dcopt import InputError
from dcopt.shared import batch
from dcopt_bc.cli.commands import app
from tests.builders import ROOT, SAMPLES, parser
from tests.processes import POSIX, Busy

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


def test_refute_then_check(tmp_path):
    (problem := tmp_path / "a.toml").write_text(UNSAFE)
    saved, proof = tmp_path / "run.json", tmp_path / "proof.json"
    code, [line] = run(
        "prove", problem, "--json", "--counterexample", saved, "--certificate", proof
    )
    assert (code, line["counterexample"]["proved"], line["suspect"]) == (3, True, None)
    code, [line] = run("check", saved, "--problem", problem, "--json")
    assert (code, line["valid"], line["claim"]) == (3, True, "unsafe") and not proof.exists()
    assert run("check", saved, "--problem", "arch3")[0] == 1
    saved.write_text(saved.read_text().replace("x - 1 > 0", "x - 1000 > 0"))
    code, text = run("check", saved)
    assert code == 1 and "not shown to be in the unsafe set" in text


def test_a_counterexample_replaces_no_other_file(tmp_path):
    (problem := tmp_path / "a.toml").write_text(UNSAFE)
    both = ["--certificate", tmp_path / "out.json", "--counterexample", tmp_path / "out.json"]
    assert command("dcopt_bc", "prove", problem, *both).returncode == 2
    assert command("dcopt_bc", "prove", problem, "--counterexample", problem).returncode == 2
    assert problem.read_text() == UNSAFE


@pytest.mark.parametrize("workers", [1, 2])
def test_a_folder_gives_a_line_for_each_file(tmp_path, workers):
    (tmp_path / "a.toml").write_text(UNSAFE)
    shutil.copy(ROOT / "examples/thermostat.toml", tmp_path / "b.toml")
    code, lines = run(
        "prove",
        tmp_path,
        "--json",
        "--workers",
        workers,
        "--certificate",
        tmp_path / "proofs",
        "--counterexample",
        tmp_path / "runs",
    )
    assert run("check", tmp_path / "runs/a.json")[0] == 3
    assert (code, [line["verdict"] for line in lines]) == (3, ["unsafe", "safe"])
    assert lines[0]["counterexample"]["time"] > 1 and [
        p.name for p in (tmp_path / "proofs").iterdir()
    ] == ["b.json"]


def test_a_bad_file_does_not_stop_the_others(tmp_path):
    (tmp_path / "a.toml").write_text(UNSAFE.replace('"1"', '"erf(x)"'))
    code, text = run("prove", tmp_path / "a.toml", "arch3")
    assert code == 2 and "`flow.x`, character 1" in text and "1 error, 1 safe" in text


def test_names_cannot_command_the_terminal(tmp_path):
    (tmp_path / "a.toml").write_text(UNSAFE)
    code, text = run("prove", tmp_path / "a.toml")
    assert code == 3 and "[bold]\\x1b[2J: unsafe" in text and "proved" in text


def test_verify():
    code, [line] = run("verify", "overview", "--barrier", "-x2", "--json")
    assert (code, line["valid"]) == (0, True)
    code, [line] = run("verify", "overview", "--barrier", "main: x2", "--json")
    assert (code, line["valid"], line["violation"]["condition"]) == (1, False, "initial")


def test_options_without_effect_are_accepted_but_not_advertised():
    ignored = ["--decomposer", "eigen", "--workers", "2"]
    assert run("verify", "overview", "--barrier", "-x2", *ignored)[0] == 0
    assert not set(ignored[::2]) & set(run("verify", "--help")[1].split())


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


SAFE = 'variables = ["x"]\ninitial = "x^2 <= 1"\nunsafe = "x >= 2"\n[flow]\nx = "-x"\n'


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, text in (("a", UNSAFE), ("b", SAFE)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "tank.toml").write_text(text)
    return ["a/tank.toml", "b/tank.toml"]


@pytest.mark.parametrize("start", [["prove"], ["verify", "--barrier", "x - 1.5"]])
@pytest.mark.parametrize(
    "words",
    [
        ["--plot", "tank.gif"],
        ["--certificate", "out", "--plot", "out"],
        ["--certificate", "nowhere/proof.json"],
        ["--certificate", "b/../b/tank.toml"],
    ],
)
def test_outputs_are_refused_before_the_search(pair, start, words):
    outcome = CliRunner().invoke(app, [*start, pair[1], *words])
    assert outcome.exit_code == 2 or isinstance(outcome.exception, InputError)
    assert "safe" not in outcome.stdout and sorted(os.listdir()) == ["a", "b"]


def test_each_file_has_a_certificate_of_its_own(pair):
    assert run("prove", "b", pair[1], "--certificate", "proofs")[0] == 0
    assert sorted(os.listdir("proofs")) == ["tank-2.json", "tank.json"]


def test_a_worker_gets_the_system_that_the_command_read(pair, monkeypatch):
    def elsewhere(workers, scheduler):
        Path(pair[0]).write_text(SAFE)
        Path(pair[1]).unlink()
        return nullcontext()

    monkeypatch.setattr(batch, "open_executor", elsewhere)
    _, lines = run("prove", *pair, "--json", "--scheduler", "cluster")
    assert [line["verdict"] for line in lines] == ["unsafe", "safe"]


def test_the_limit_holds_on_a_cluster_with_no_free_worker(pair, monkeypatch):
    monkeypatch.setattr(batch, "open_executor", lambda *arguments: nullcontext(Busy()))
    words = ["--json", "--scheduler", "cluster", "--workers", 2, "--time-limit", 0.5]
    code, lines = run("prove", *pair, *words)
    assert code == 1 and ["time limit" in line["message"] for line in lines] == [True, True]


@POSIX
@pytest.mark.parametrize("workers", ["1", "2"])
def test_an_interrupted_batch_lists_what_it_did_not_finish(pair, workers):
    os.mkfifo("slow.toml")
    files = [pair[1], "slow.toml", pair[0]]
    words = [sys.executable, "-m", "dcopt_bc", "prove", *files, "--json", "--workers", workers]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, **pipes) as process, open("slow.toml", "w"):
        process.send_signal(signal.SIGHUP)
        output, errors = process.communicate(timeout=60)
    lines = list(map(json.loads, output.splitlines()))
    assert (process.returncode, errors, [line["file"] for line in lines]) == (1, b"", files)
    assert all("interrupted" in line["message"] for line in lines[1:])
    assert workers == "2" or (lines[0]["verdict"], lines[0].keys()) == ("safe", lines[2].keys())


ARCHIVE = """
ArchiveEntry "decay" Problem x = 1 -> [{x' = -x}] x > 0 End. End.
ArchiveEntry "game" Problem <x := 1;> x > 0 End. End.
ArchiveEntry "drift" Problem x = 1 -> [{x' = -1}] x > 0 End. End.
"""


def test_an_archive_has_a_result_for_each_entry(tmp_path):
    (path := tmp_path / "three.kyx").write_text(ARCHIVE)
    code, lines = run("prove", path, "--json", "--certificate", tmp_path / "proofs")
    found = {line["entry"]: line.get("verdict") or line["error"] for line in lines}
    assert (code, found["decay"], found["drift"]) == (2, "safe", "unsafe")
    assert "line 3: the diamond" in found["game"]
    proof = tmp_path / "proofs" / "decay.json"
    assert [run("check", proof, "--problem", path, "--entry", e)[0] for e in found] == [0, 2, 1]
    assert run("prove", path, "--entry", "drift", "--horizon", "0.5")[0] == 0
    assert run("verify", path, "--entry", "decay", "--barrier", "-x")[0] == 0


def test_convert_prints_a_problem_file(tmp_path):
    (path := tmp_path / "three.kyx").write_text(ARCHIVE)
    code, text = run("convert", path, "--entry", "drift")
    (tmp_path / "drift.toml").write_text(text)
    assert (code, run("prove", tmp_path / "drift.toml")[0], run("convert", path)[0]) == (0, 3, 2)


QUESTIONS = {
    "prove": "lorenz",
    "bound": "noisy-room",
    "synthesize": "cart",
    "region": "basin",
}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("bound", ["probability", "estimate"]),
        ("synthesize", ["controller", "invariant"]),
        ("region", ["region", "volume"]),
    ],
)
def test_each_question_is_answered_saved_drawn_and_checked(tmp_path, name, keys):
    file, proof = QUESTIONS[name], tmp_path / "proof.json"
    options = "--degree", 1 if name == "synthesize" else 2, "--plot", tmp_path / "a.svg"
    code, [line] = run(name, file, "--json", "--certificate", proof, *options)
    assert code == 0 and all(line[key] for key in keys) and (tmp_path / "a.svg").exists()
    assert run("check", proof, "--problem", file)[0] == 0
    assert run("check", proof, "--problem", "arch3")[0] == 1
    code, [late] = run(name, file, "--json", "--time-limit", 0)
    assert code == 1 and late.keys() == line.keys() and late[keys[0]] is None


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_file_for_another_command_is_sent_there(name):
    for other in QUESTIONS.keys() - {name}:
        code, text = run(other, QUESTIONS[name])
        assert code == 2 and f"for `{name}`" in text


def test_a_bound_that_is_wanted_sets_the_exit_code():
    words = "bound", "noisy-room", "--degree", 4, "--at-most"
    assert [run(*words, wanted)[0] for wanted in (0.9, 1e-6, 7)] == [0, 1, 2]


def test_the_closed_loop_is_saved_as_a_problem_for_prove(tmp_path):
    closed = tmp_path / "closed.toml"
    assert run("synthesize", "cart", "--closed-loop", closed)[0] == 0
    assert run("prove", closed)[0] == 0
