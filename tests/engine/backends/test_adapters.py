import numpy as np
import pytest

import dcopt
from dcopt.backends import availability, cvxopt
from dcopt.backends.auto import AutoSolver
from dcopt.backends.clarabel import ClarabelSolver
from dcopt.backends.costs import Cost
from dcopt.lmi.convex_part import ConvexPart
from dcopt.registry import BACKENDS
from dcopt.testing import check_backend

FREE = ["auto", "clarabel", "cvxopt", "picos", "scs"]


def top_eigenvalue(order):
    matrix = (m := np.random.default_rng(order).normal(size=(order, order))) + m.T
    X = dcopt.Variable((order, order), symmetric=True)
    objective = dcopt.Maximize(dcopt.trace(matrix @ X))
    return dcopt.Problem(objective, [X >> 0, dcopt.trace(X) == 1]), np.linalg.eigvalsh(matrix)[-1]


@pytest.mark.parametrize("name", FREE)
def test_conformance(name):
    check_backend(BACKENDS.resolve(name))


def test_conformance_of_cvxopt_with_our_factorisation(monkeypatch):
    monkeypatch.setattr(cvxopt, "_LARGEST_QR", 0)
    check_backend(cvxopt.CvxoptSolver())


@pytest.mark.parametrize("name", FREE)
def test_an_eigenvalue_problem(name):
    problem, expected = top_eigenvalue(6)
    result = problem.solve(backend=name)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-5))
    assert result.bound >= expected - 1e-9


def test_cvxopt_takes_repeated_equalities_and_unused_variables():
    x = dcopt.Variable(3)
    constraints = [x[0] + x[1] == 2, 2 * x[0] + 2 * x[1] == 4, dcopt.norm(x[:2]) <= 2]
    result = dcopt.Problem(dcopt.Minimize(x[0]), constraints).solve(backend="cvxopt")
    assert result.objective == pytest.approx(0, abs=1e-6)


def test_cvxopt_stops_at_a_time_limit():
    bmi = top_eigenvalue(30)[0].bmi
    answer = cvxopt.CvxoptSolver().solve(
        ConvexPart(bmi).builder.build(np.array(bmi.objective)), 1e-9
    )
    assert answer.status == "limit" and answer.x is not None


@pytest.mark.parametrize(("order", "faster"), [(4, "Solved"), (40, "optimal")])
def test_auto_chooses_by_size(order, faster):
    bmi = top_eigenvalue(order)[0].bmi
    assert (
        AutoSolver().solve(ConvexPart(bmi).builder.build(np.array(bmi.objective))).message == faster
    )


@pytest.mark.parametrize(("seconds", "solver"), [(1.1, "optimal"), (2.0, "rough")])
def test_auto_improves_a_rough_answer_if_the_other_is_as_quick(monkeypatch, seconds, solver):
    bmi = top_eigenvalue(3)[0].bmi
    program = ConvexPart(bmi).builder.build(np.array(bmi.objective))
    good = ClarabelSolver().solve(program)
    rough = dcopt.ConicSolution(dcopt.ConicStatus.INACCURATE, good.x + 1e-5, good.y, "rough")
    monkeypatch.setattr(ClarabelSolver, "solve", lambda *args: rough)
    monkeypatch.setattr("dcopt.backends.auto._costs", lambda _: (Cost(1, 1), Cost(seconds, 1)))
    assert AutoSolver().solve(program).message == solver


def test_auto_falls_back(monkeypatch):
    monkeypatch.setattr(ClarabelSolver, "solve", lambda *args: 1 / 0)
    problem, expected = top_eigenvalue(3)
    assert problem.solve(backend=AutoSolver()).objective == pytest.approx(expected)


def test_a_missing_package_says_what_to_install(monkeypatch):
    monkeypatch.setattr(availability, "find_spec", lambda name: None)
    with pytest.raises(dcopt.InputError, match="pip install scs"):
        dcopt.Settings(backend="scs")
