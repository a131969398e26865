"""Time, memory and Ctrl-C, wherever in a solve they strike."""

import os
import sys
import threading
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import dcopt
from dcopt import solving
from dcopt.backends import guard
from dcopt.backends.clarabel import ClarabelSolver
from dcopt.backends.costs import Cost
from dcopt.decomposers.factored import FactoredDecomposer
from dcopt.run import Run
from dcopt.starts import multistart
from dcopt.watch import has_long_steps
from tests.builders import hyperbola, pencil
from tests.processes import POSIX, Busy

GLOBAL = dcopt.GlobalMinimizer()


@dataclass(frozen=True)
class Sleepy(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        for _ in range(60_000):
            time.sleep(0.01)


@dataclass(frozen=True)
class Aborting(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        os.abort()


def top_eigenvalue(order):
    level = dcopt.Variable()
    return dcopt.Problem(dcopt.Minimize(level), [np.ones((order, order)) << level * np.eye(order)])


@pytest.fixture
def all_programs_are_large(monkeypatch):
    monkeypatch.setattr(guard, "_SMALL", Cost(0.0, 0.0))


@pytest.fixture
def all_steps_are_long(monkeypatch):
    monkeypatch.setattr(solving, "has_long_steps", lambda *arguments: True)


@pytest.mark.parametrize("order", [2, 60])
def test_a_back_end_that_ignores_its_limit_is_given_up(order):
    result = top_eigenvalue(order).solve(backend=Sleepy(), time_limit=0.1)
    assert result.status == "time_limit" and "no feasible point" in result.message


@POSIX
def test_a_back_end_that_aborts_ends_only_its_own_process():
    # With a tolerance, fewer forms are tried, and each costs a process.
    result = top_eigenvalue(60).solve(backend=Aborting(), certify=False, feasibility_tolerance=1e-7)
    assert result.status == "not_found" and "SIGABRT" in result.message


@pytest.mark.parametrize("name", ["clarabel", "cvxopt", "scs"])
def test_a_child_gives_the_same_answer(all_programs_are_large, name):
    result = top_eigenvalue(4).solve(backend=name, time_limit=600)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4, rel=1e-5))


@pytest.mark.parametrize("options", [{}, {"starts": 2}, {"search": GLOBAL}])
def test_a_program_too_large_for_memory_is_refused(all_programs_are_large, monkeypatch, options):
    monkeypatch.setattr(guard, "free_memory", lambda: 0.0)
    result = pencil(0)[0].solve(newton=False, **options)
    assert result.status in ("not_found", "stalled") and result.bound is None
    assert "not enough memory" in result.message and "GB" in result.message


def test_auto_takes_the_solver_that_fits(monkeypatch):
    monkeypatch.setattr(guard, "free_memory", lambda: 1e8)
    assert "not enough memory" in top_eigenvalue(100).solve(backend="clarabel").message
    assert top_eigenvalue(100).solve().objective == pytest.approx(100, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"starts": 2}, {"search": GLOBAL}])
def test_a_memory_error_keeps_the_best_point(options):
    def exhaust(iterate):
        if iterate.point is not None:
            raise MemoryError

    result = hyperbola()[0].solve(callback=exhaust, **options)
    assert result.point is not None and result.point.prod() <= 1 + 1e-6
    assert result.status == "optimal" or "not enough memory" in result.message


def test_only_large_problems_have_long_steps():
    run = Run(dcopt.Settings())
    assert not has_long_steps(hyperbola()[0].bmi, run, True)
    assert has_long_steps(top_eigenvalue(500).bmi, run, False)


@pytest.mark.parametrize("executor", [None, Busy()])
def test_a_solve_that_is_stuck_gives_its_best_point(all_steps_are_long, monkeypatch, executor):
    def stuck(bmi, guess, search, workers, executor, run):
        run.witness(dcopt.Iterate(3, -3.0, np.ones(2), 0.0, -9.0))
        while not released.is_set() if executor else True:
            try:
                time.sleep(0.01)
            except KeyboardInterrupt:
                continue

    released = threading.Event() if executor else None
    monkeypatch.setattr(solving, "_solve", stuck)
    result = hyperbola()[0].solve(time_limit=0.5, executor=executor)
    if released:
        released.set()
    assert (result.status, result.objective, result.bound) == ("time_limit", 3.0, 9.0)


def test_the_callback_of_a_solve_in_a_child_runs_here(all_steps_are_long):
    seen, problem = [], hyperbola()[0]
    result = problem.solve(time_limit=600, callback=lambda at: seen.append(at) or len(seen) > 1)
    assert (result.status, result.objective) == ("stopped", seen[1].objective)
    with pytest.raises(ZeroDivisionError):
        problem.solve(time_limit=600, callback=lambda at: 1 / 0)
    assert problem.solve(time_limit=600, search=GLOBAL).objective == pytest.approx(19 / 3, rel=1e-3)


@pytest.mark.parametrize("options", [{"starts": 10**9}, {"search": GLOBAL}])
def test_the_limit_holds_with_no_free_worker(options):
    result = hyperbola()[0].solve(executor=Busy(), time_limit=0.3, **options)
    assert result.status == "time_limit" and "no feasible point" in result.message


def test_a_point_outweighs_a_start_that_says_infeasible(monkeypatch):
    answers = iter([("converged", np.ones(2)), ("infeasible", None)])

    def scripted(bmi, run, guess, attempts):
        status, point = next(answers)
        return run.result(bmi, dcopt.Status(status), "", point)

    monkeypatch.setattr(multistart, "solve_locally", scripted)
    result = hyperbola()[0].solve(starts=2)
    assert (result.status, result.objective) == ("converged", 3)


@pytest.mark.parametrize("status", dcopt.Status)
def test_a_result_without_a_point_says_so_once(status, monkeypatch):
    run, bmi = Run(dcopt.Settings()), hyperbola()[0].bmi
    assert run.result(bmi, status, "why").message.count("no feasible point") == 1
    monkeypatch.setattr(
        multistart, "solve_locally", lambda *_, **__: run.result(bmi, status, "why")
    )
    assert dcopt.solve(bmi, starts=2).message.count("no feasible point") == 1
    assert run.result(bmi, status, "why", np.ones(2)).message == "why"


def test_no_back_end_changes_the_state_of_the_process(monkeypatch):
    from cvxopt import solvers

    monkeypatch.setitem(solvers.options, "maxiters", 7)
    top_eigenvalue(2).solve(backend="picos")
    before = dict(solvers.options), list(warnings.filters), sys.stdout
    assert top_eigenvalue(2).solve(backend="picos").status == "optimal"
    assert before == ({"maxiters": 7}, warnings.filters, sys.stdout)
    with monkeypatch.context() as patch:
        patch.delattr(os, "dup2")
        assert top_eigenvalue(2).solve(backend=ClarabelSolver()).status == "optimal"


def test_the_words_of_a_back_end_are_no_refusal():
    class Talkative(dcopt.ConvexSubproblemSolver):
        def solve(self, program, time_limit=None):
            return dcopt.ConicSolution(dcopt.ConicStatus.FAILED, message="not enough memory?")

    assert "memory" not in hyperbola()[0].solve(backend=Talkative()).message


def test_a_users_decomposer_keeps_its_state_under_a_time_limit():
    class Counting(FactoredDecomposer):
        def split(self, quadratic):
            orders.append(quadratic.order)
            return super().split(quadratic)

    orders = []
    result = pencil(0, order=6)[0].solve(decomposer=Counting(), time_limit=60, iteration_limit=3)
    assert result.point is not None and orders == [6]
