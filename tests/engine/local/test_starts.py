"""Textbook BMIs as they are printed, and what a local solve says of its end."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

import dcopt
from dcopt.backends.clarabel import ClarabelSolver
from dcopt.decomposers.factored import FactoredDecomposer
from tests.builders import hyperbola


def regulator(A, B):
    """The linear-quadratic regulator, and its cost from the Riccati equation."""
    (n, m), P = B.shape, dcopt.Variable(A.shape, symmetric=True)
    K = dcopt.Variable((m, n))
    X = P @ (A + B @ K)
    constraints = [P >> 1e-6 * np.eye(n), X + X.T + np.eye(n) + K.T @ K << 0]
    best = np.trace(solve_continuous_are(A, B, np.eye(n), np.eye(m)))
    return dcopt.Problem(dcopt.Minimize(dcopt.trace(P)), constraints), best


@settings(max_examples=6)
@given(st.integers(0, 9999))
def test_unstable_plants_in_mixed_units_need_no_start(seed):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-1, 1, 3)
    A = (random.normal(size=(3, 3)) + np.eye(3)) * units / units[:, None]
    problem, best = regulator(A, random.normal(size=(3, 2)) / units[:, None])
    result = problem.solve()
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-4))
    assert result.stationarity < 1e-3 and result.iterations >= 1


def test_a_stabilising_gain_is_never_lost():
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0, 13, 0.0]]), np.array([[0], [0], [1.0]])
    C, eye, gain = np.array([[0, 5, -1], [-1, -1, 0.0]]), np.eye(3), np.array([[1644.0, 13850.0]])
    P, K, level = dcopt.Variable((3, 3), symmetric=True), dcopt.Variable((1, 2)), dcopt.Variable()
    X, Z = P @ (A + B @ K @ C), eye + B @ K @ C
    lemma = dcopt.bmat([[X + X.T, P, Z.T], [P, -level * eye, 0], [Z, 0, -level * eye]])
    problem = dcopt.Problem(dcopt.Minimize(level), [P >> 1e-6 * eye, lemma << 0])
    first = problem.solve(start={K: gain}, iteration_limit=0)
    # A frequency sweep gives the norm 20.06.
    assert first.objective == pytest.approx(20.06, rel=0.01) and (first[K] == gain).all()


def test_an_optimum_of_zero_is_no_stall():
    column, row = dcopt.Variable((3, 1)), dcopt.Variable((1, 3))
    misfit = dcopt.norm(column @ row - np.outer([1, 2, 3], [1, 0, 1]))
    result = dcopt.Problem(dcopt.Minimize(misfit)).solve()
    assert result.status == "converged" and result.objective < 1e-6


@dataclass(frozen=True)
class Overshooting(dcopt.ConvexSubproblemSolver):
    """Its answers promise much, and are far outside."""

    def solve(self, program, time_limit=None):
        answer = ClarabelSolver().solve(program)
        return replace(answer, x=1e4 * answer.x)


@pytest.mark.parametrize("certify", [True, False])
def test_rejected_steps_are_no_convergence(certify):
    x, y = dcopt.Variable(), dcopt.Variable()
    problem = dcopt.Problem(
        dcopt.Minimize(x + 4 * y), [dcopt.bmat([[x, 1], [1, y]]) >> 0, x * y <= 9]
    )
    options = {"start": {x: 1.001, y: 1}, "backend": Overshooting(), "certify": certify}
    result = problem.solve(newton=False, **options)
    assert result.status == "stalled" and result.objective > 4.9
    assert not certify or result.stationarity > 0.1
    assert problem.solve(**options).objective == pytest.approx(4, rel=1e-4)


def test_the_measure_bounds_what_a_linear_step_could_gain():
    problem, x, y = hyperbola()
    result = problem.solve(start={x: 1, y: 1}, iteration_limit=1, accelerate=False)
    a, b = result[x], result[y]
    # Along the tangent of the hyperbola, x can fall by its size while y doubles.
    assert result.stationarity >= min(2 * b - a, 2 * (3 - b) * (1 - a / b / 2)) / (a + 2 * b) > 0.1


def test_dc_steps_go_through_the_users_parts():
    calls = []

    class Counting(dcopt.Decomposer):
        def split(self, quadratic):
            calls.append("split")
            return FactoredDecomposer().split(quadratic)

    class Watching(dcopt.ConvexSubproblemSolver):
        def solve(self, program, time_limit=None):
            calls.append(program.cones.psd)
            return ClarabelSolver().solve(program)

    result = hyperbola()[0].solve(decomposer=Counting(), backend=Watching())
    assert result.status == "converged" and "split" in calls and (2,) in calls


@pytest.mark.parametrize("options", [{"accelerate": False}, {"newton": False}])
def test_newton_steps_can_be_left_out(monkeypatch, options):
    monkeypatch.setattr("dcopt.newton.path.Path.advance", None)
    assert hyperbola()[0].solve(**options).status == "converged"


def test_an_interrupted_walk_keeps_its_best_point(monkeypatch):
    from dcopt.newton.path import Path

    def interrupted(path, factor):
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "tighten", interrupted)
    problem, x, y = hyperbola()
    result = problem.solve()
    assert result.status == "interrupted" and result[x * y] < 1 and result.objective > 0


def test_an_unbounded_problem_is_not_called_converged():
    x, y = dcopt.Variable(), dcopt.Variable()
    result = dcopt.Problem(dcopt.Maximize(x), [x * y <= 1]).solve()
    assert result.status == "stalled" and "may be unbounded" in result.message


def test_a_solve_can_be_repeated():
    problem, _ = regulator(np.array([[1.0, 2], [0, 1]]), np.array([[0.0], [1]]))
    assert problem.solve().point.tolist() == problem.solve().point.tolist()


@pytest.mark.parametrize("options", [{"start": "given"}, {"search": dcopt.GlobalMinimizer()}])
def test_verbose_prints_a_table_in_the_objectives_own_sense(capsys, options):
    problem, x, y = hyperbola()
    options = {"start": {x: 0.1, y: 2}} if "start" in options else options
    seen, result = [], problem.solve(**options)
    assert capsys.readouterr().out == ""
    problem.solve(verbose=True, callback=seen.append, **options)
    head, *rows, end = capsys.readouterr().out.splitlines()
    assert head.split() == ["step", "objective", "bound", "seconds"] and seen
    assert float(rows[-1].split()[1]) == pytest.approx(19 / 3, rel=1e-3)
    assert end.startswith(f"{result.status}: ")
    dcopt.solve(problem.bmi, verbose=True)
    assert "-6.33" in capsys.readouterr().out
