"""Time limits, Ctrl-C and lack of memory. The clock is made up, so speed does not matter."""

import json
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from fractions import Fraction
from itertools import count

import flint
import matplotlib
import numpy as np
import pytest
import sympy

import dcopt
from dcopt.support import clock
from dcopt_bc import BarrierProblem, System, prove, verify
from dcopt_bc.api import conclusion
from dcopt_bc.api.stopping import INTERRUPTED
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel import cutoff
from dcopt_bc.lemmas.refuter import Refuter
from dcopt_bc.search import schedule
from tests.builders import ROOT, system

DECAY = system("x: -x + y/2, y: -y", "x^2 + y^2 <= 1", "x >= 2", domain="y <= 5")
BLOW_UP = system("x: x^3 + y, y: -y", "1 <= x <= 2 and y == 1", "x >= 50")


def ring(size):
    flow = {f"x{i}": f"-x{i} + 0.5*x{(i + 1) % size} - x{i}^3" for i in range(size)}
    return System(flow, initial="+".join(f"{x}^2" for x in flow) + "<= 1", unsafe="x0 >= 2")


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def ticking(monkeypatch):
    """A clock that gains a millisecond whenever it is read."""
    ticks = count()
    for module in (clock, cutoff):
        monkeypatch.setattr(module, "monotonic", lambda: next(ticks) / 1000)


@pytest.fixture
def processes(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    return started


LARGE = {
    "variables": lambda: ring(1000),
    "degree": lambda: system("x: (x + y)^99 - x, y: -y", "(x - 1)^2 + y^2 <= 1", "x^100 >= 1e40"),
    "pieces": lambda: system(
        "x: -x", "x^2 <= 1", " or ".join(f"(x - {k + 3})^2 <= 0.1" for k in range(1000))
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_problems_end_at_the_limit(name, ticking):
    large = LARGE[name]()
    for result in (
        prove(large, time_limit=1),
        verify(large, f"{large.variables[0]} - 2", time_limit=1),
    ):
        assert "time limit" in result.message or result.violation
        assert result.verdict == "unknown" and result.seconds <= 2.2


def test_certify_ends_at_the_limit(ticking):
    problem = BarrierProblem(ring(8))
    result = problem.certify(np.full(problem.bmi.size, 0.01), time_limit=0.1)
    assert "time limit" in result.message and result.seconds <= 1.12
    with pytest.raises(dcopt.InputError, match="time_limit"):
        problem.certify(np.zeros(problem.bmi.size), time_limit="soon")
    with pytest.raises(dcopt.InputError, match="finite numbers"):
        problem.certify("a point")


def test_reading_counts_and_the_system_is_still_there(tmp_path, ticking):
    path = tmp_path / "long.toml"
    path.write_text(f'variables=["x"]\ninitial="x<1"\nunsafe="x>2"\nflow.x="-x{"+x-x" * 900}"')
    result = prove(path, time_limit=0.5)
    assert "time limit" in str(result) and result.seconds <= 1.6
    assert json.dumps(result.to_json()) and result.system.name == "long"
    assert pickle.loads(pickle.dumps(result)).system.variables == ("x",)


def test_a_proof_found_at_the_last_moment_is_checked(monkeypatch):
    late, now, run = [0.0], clock.monotonic, schedule.Search.advance
    for module in (clock, cutoff):
        monkeypatch.setattr(module, "monotonic", lambda: now() + late[0])

    def slow_run(*arguments):
        found = run(*arguments)
        late[0] = delay
        return found

    monkeypatch.setattr(schedule.Search, "advance", slow_run)
    delay = 1000
    assert prove(DECAY, time_limit=1000).certificate.check(DECAY)
    late[0], delay = 0, 1200
    result = prove(DECAY, time_limit=1000)
    assert result.certificate is None and "its check was not finished" in result.message


class Stalled(Executor):
    def __init__(self):
        self.futures = []

    def submit(self, *_):
        self.futures.append(Future())
        return self.futures[-1]


def test_a_cluster_without_a_free_worker_is_given_up(monkeypatch):
    monkeypatch.setattr(schedule, "_WORK_ALONE", 0.0)
    cluster = Stalled()
    result = prove("arch3", degree=2, executor=cluster, workers=1, time_limit=0.7)
    assert result.verdict == "unknown" and "time limit" in result.message
    assert cluster.futures and all(future.cancelled() for future in cluster.futures)


def test_ctrl_c_at_any_moment_gives_a_result(monkeypatch):
    now, ticks, moment = cutoff.monotonic, count(), -1

    def interrupting():
        if next(ticks) == moment:
            raise KeyboardInterrupt
        return now()

    # The first proof fills caches, and so reads the clock more often than later ones.
    prove(DECAY, degree=2)
    monkeypatch.setattr(cutoff, "monotonic", interrupting)
    assert prove(DECAY, degree=2).verdict == "safe"
    for moment in np.linspace(2, next(ticks) - 2, 20, dtype=int):
        ticks = count()
        result = prove(DECAY, degree=2)
        assert INTERRUPTED in result.message or next(ticks) <= moment
        assert result.verdict in ("unknown", "safe")


@pytest.mark.parametrize("place", [(conclusion, "simplified"), (conclusion, "vacuity")])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, cutoff.OutOfTime])
def test_a_proof_outlives_a_stop_in_its_polishing(place, error, monkeypatch):
    monkeypatch.setattr(*place, raising(error))
    result = prove(DECAY)
    assert result.verdict == "safe" and result.certificate.check(DECAY)
    assert (INTERRUPTED in result.message) == (error is KeyboardInterrupt)
    assert any("vacuous" in note for note in result.warnings) == (place[1] == "vacuity")
    assert result.domain_is_proved != any("domain is assumed" in note for note in result.warnings)


def test_ctrl_c_leaves_no_z3_process(monkeypatch, processes):
    lemma_for = Refuter.lemma_for

    def interrupting(refuter, cell, **options):
        refuter.z3.decide(cell, 1.0)
        if processes:
            raise KeyboardInterrupt
        return lemma_for(refuter, cell, **options)

    monkeypatch.setattr(Refuter, "lemma_for", interrupting)
    assert INTERRUPTED in verify(DECAY, "x^2 + y^2 - 2").message
    assert processes and all(process.poll() is not None for process in processes)


def test_a_busy_z3_process_ends_with_its_input():
    """That is all that it sees of a parent that is killed."""
    names = [f"v{k}" for k in range(12)]
    script = "".join(f"(declare-const {v} Real)" for v in names)
    for k, v in enumerate(names):
        others = " ".join(f"(* {k + j} {w} {w} {names[j - k]})" for j, w in enumerate(names))
        script += f"(assert (= (+ (* {v} {v} {v} {v} {v}) {others}) 1))"
    command = [sys.executable, "-P", ROOT / "dcopt_bc/kernel/smt_worker.py"]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    try:
        assert worker.stdout.readline() == "ready\n"
        print(json.dumps([script, 12, 1e6, 0]), file=worker.stdin, flush=True)
        with pytest.raises(subprocess.TimeoutExpired):
            worker.wait(0.3)
        assert worker.communicate(timeout=60)[0] == ""
    finally:
        worker.kill()


@pytest.mark.parametrize("error", [MemoryError, RecursionError])
def test_lack_of_memory_is_put_in_words(error, monkeypatch):
    proved, problem = prove(DECAY), BarrierProblem(DECAY)
    monkeypatch.setattr(
        cutoff, "_END", type("", (), {"get": raising(error), "set": id, "reset": id})()
    )
    point = np.zeros(problem.bmi.size)
    for result in (prove(DECAY), problem.certify(point)):
        assert result.verdict == "unknown" and "memory" in result.message
    for call in (
        proved.certificate.check,
        proved.plot,
        lambda: BarrierProblem(DECAY),
        lambda: ring(2),
        lambda: verify(DECAY, "x"),
    ):
        with pytest.raises(dcopt.InputError, match="memory"):
            call()


def test_a_division_that_would_fill_the_memory_is_refused():
    names = [f"x{k}" for k in range(20)]
    sphere = "+".join(f"{x}^2" for x in names) + " == 1"
    wide = System(dict.fromkeys(names, 0), initial="x0 == 0", unsafe="x0^100 >= 2", domain=sphere)
    assert "too large" in prove(wide).message


def test_numbers_beyond_floating_point_raise_nothing_raw():
    huge = system("x: -x", "x^2 <= 1", "x >= 1e9000")
    result = prove(huge)
    assert "floating point" in result.message and "floating point" in verify(huge, "x - 2").message
    for call in (result.plot, lambda: BarrierProblem(huge)):
        with pytest.raises(dcopt.InputError, match="floating point"):
            call()


def test_a_fault_is_logged_but_a_callback_keeps_its_exception(monkeypatch, caplog):
    with pytest.raises(KeyError):
        prove(DECAY, progress=raising(KeyError))
    with pytest.raises(ZeroDivisionError):
        prove(DECAY, progress=raising(ZeroDivisionError))
    monkeypatch.setattr(schedule.Search, "advance", raising(KeyError))
    assert "a fault in dcopt" in prove(DECAY).message and "KeyError" in caplog.text
    caplog.clear()


def test_long_integers_are_read_in_every_form(tmp_path):
    path, value = tmp_path / "long.toml", 10**5000
    path.write_text(f'variables=["x"]\ninitial="x<1"\nunsafe="x>2"\nflow.x=1{"0" * 5000}')
    forms = (value, Fraction(value), sympy.Integer(value))
    for each in (
        System.load(path),
        *(System({"x": v}, initial="x<1", unsafe="x>2") for v in forms),
    ):
        assert automaton_of(each).modes[0].flow[0] == value


@pytest.mark.parametrize(
    "make",
    [
        lambda: ring(40),
        lambda: System.load(ROOT / "examples/thermostat.toml"),
        lambda: system(
            "x: d/3 + 1e9000 x^2",
            "x < 1",
            "x > 2",
            disturbances={"d": (0, 1)},
            template="a*x + 1",
            unknowns=["a"],
        ),
    ],
)
def test_a_system_survives_pickling(make):
    original = make()
    copy = pickle.loads(pickle.dumps(original))
    assert automaton_of(copy) == automaton_of(original) and copy.name == original.name


def shared_state():
    return (
        list(warnings.filters),
        dict.copy(matplotlib.rcParams),
        str(flint.ctx),
        sys.get_int_max_str_digits(),
        sys.getrecursionlimit(),
        pickle.dumps(np.random.get_state()),
        np.geterr(),
    )


def test_proofs_in_threads_share_no_state(tmp_path, recwarn):
    def work(each):
        result = prove(each, progress=lambda _: seen.append(list(warnings.filters)))
        return result.verdict

    # Some libraries add a filter when they are imported.
    prove(BLOW_UP).plot(tmp_path / "first.png"), prove(DECAY)
    before, seen = shared_state(), []
    with ThreadPoolExecutor(4) as pool:
        hurried = pool.submit(prove, ring(100), time_limit=0)
        futures = [pool.submit(work, each) for each in (BLOW_UP, DECAY, BLOW_UP)]
        while not all(future.done() for future in futures):
            seen.append(list(warnings.filters))
            wait(futures, 0.002)
    assert [future.result() for future in futures] == ["unsafe", "safe", "unsafe"]
    assert hurried.result().verdict == "unknown"
    prove(DECAY).plot(tmp_path / "second.png")
    assert shared_state() == before and all(filters == before[0] for filters in seen)
    assert not recwarn
