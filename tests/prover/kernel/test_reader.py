from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcopt
import dcopt_bc
from dcopt_bc import System
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel.errors import ProblemError
from dcopt_bc.kernel.reading.reader import read_automaton
from dcopt_bc.kernel.reading.writer import problem_tables
from tests.builders import ROOT, polynomial

CLEAN = """\
variables = ["x", "µ"]
initial = "x^2 + µ^2 <= 0.25"
unsafe = ["x >= 2", "µ <= 1"]

[constants]
k = "0.1"

[flow]
x = "-k*x + µ"
"µ" = "0"

[barrier]
template = "x^2 + a*µ + b"
unknowns = ["a", "b"]
"""
HYBRID = (ROOT / "examples/thermostat.toml").read_text()


def load(folder, text, encoding="utf-8"):
    (path := folder / "problem.toml").write_bytes(text.encode(encoding))
    return automaton_of(System.load(path))


def test_what_a_file_means(tmp_path):
    automaton = load(tmp_path, CLEAN)
    assert automaton.modes[0].flow == (polynomial("y - x/10", "x y"), polynomial("0", "x y"))
    assert [len(automaton.modes[0].unsafe[0]), automaton.modes[0].domain] == [2, ((),)]
    assert automaton.barrier.fixed == polynomial("x^2", "x y") and len(automaton.barrier.free) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "retype",
    [
        lambda text: text.replace("\n", " \r\n"),
        lambda text: text.replace('"0.1"', "1e-1").replace('"0"', "0").replace("0.25", "2.5e-1"),
        lambda text: text.replace('"µ" =', "µ =").replace("^2", "²"),
        lambda text: text.replace('"x >= 2"', "“x >= 2”").replace('["x", "µ"]', '" x, µ"'),
    ],
)
def test_files_as_people_save_them(tmp_path, retype, encoding):
    assert load(tmp_path, retype(CLEAN), encoding) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (CLEAN, "unsafe =", "unsave =", "unknown key `unsave`; did you mean `unsafe`"),
        (CLEAN, '"µ" = "0"', "", "`flow` lacks"),
        (CLEAN, '"µ" = "0"', '"µ" = "0"\ndomain = "x > 0"', r"move it above \[flow\]"),
        (CLEAN, 'k = "0.1"', 'k = "x"', "`constants.k` must be a number"),
        (CLEAN, 'k = "0.1"', 'x = "1"', "already in use"),
        (CLEAN, 'k = "0.1"', "k = nan", "`constants.k`"),
        (CLEAN, "a*µ", "a*b", "affine"),
        (CLEAN, '"-k*x + µ"', "-k*x", "line 9.*quotes"),
        (CLEAN, "variables", "version = 2\nvariables", "version 2"),
        (CLEAN, '["x >= 2", "µ <= 1"]', "[" * 5000, "nested"),
        (HYBRID, 'to = "on"', 'to = "On"', "did you mean `on`"),
        (HYBRID, '"T <= 19"', '"T <= draught"', "outside a flow"),
        (HYBRID, '["-1", "1"]', '["1", "-1"]', "lower <= upper"),
        (HYBRID, "variables", 'unsafe = "T > 0"\nvariables', "inside each mode"),
    ],
    ids=range(14),
)
def test_mistakes_name_their_key(tmp_path, text, old, new, cause):
    with pytest.raises(dcopt.InputError, match=rf"problem\.toml: .*{cause}"):
        load(tmp_path, text.replace(old, new))


def test_a_problem_without_an_initial_set_is_not_proved(tmp_path):
    (path := tmp_path / "problem.toml").write_text(CLEAN.replace("initial =", "#"))
    with pytest.raises(dcopt.InputError, match="lacks `initial`, so it is for `region`"):
        dcopt_bc.prove(dcopt_bc.System.load(path))


@pytest.mark.parametrize("text", [CLEAN, HYBRID], ids=["plain", "hybrid"])
@settings(max_examples=100)
@given(
    st.integers(0, 999),
    st.integers(0, 6),
    st.sampled_from([*'[]{},"=.0x\n', "[1]", "true", "{}", "1979-05-27"]),
)
def test_a_damaged_file_is_refused_or_reads_back(tmp_path, text, at, length, insert):
    at %= len(text)
    with suppress(dcopt.InputError):
        automaton = load(tmp_path, text[:at] + insert + text[at + length :])
        assert read_automaton(problem_tables(automaton)) == replace(automaton, barrier=None)


def drifting(variables, rate):
    flow = dict.fromkeys(variables.split(), rate)
    return read_automaton({"variables": variables, "flow": flow, "initial": True, "unsafe": False})


@pytest.mark.parametrize(
    ("variables", "rate", "text"),
    [
        ("log", "ln(2)", "LOG(2)"),
        ("log LOG", "ln(2)", "Log(2)"),
        ("log LOG Log", "ln(2)", "loG(2)"),
        ("pi PI Pi", "π", "pI"),
    ],
)
def test_a_function_is_never_written_as_a_variable(variables, rate, text):
    automaton = drifting(variables, rate)
    assert automaton.names[-1] == text and read_automaton(problem_tables(automaton)) == automaton


def test_a_function_with_no_spelling_left_is_refused():
    with pytest.raises(ProblemError, match="each spelling of `pi`"):
        drifting("pi PI Pi pI", "π")
