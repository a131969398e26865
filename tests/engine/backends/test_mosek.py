"""Without a licence, MOSEK still builds and evaluates tasks, but solves none."""

from functools import cache

import mosek
import numpy as np
import pytest
from scipy import sparse

import dcopt
from dcopt.backends.clarabel import ClarabelSolver
from dcopt.backends.layout import lower_by_columns
from dcopt.backends.mosek import MosekSolver, load_task
from dcopt.conic.cones import pack
from dcopt.testing import check_backend

MATRIX = np.array([[2.0, 1.0, -3.0], [1.0, 0.5, 4.0], [-3.0, 4.0, 1.0]])
# The least t with tI − MATRIX ⪰ 0 and t >= −9.
PROGRAM = dcopt.ConicProgram(
    np.ones(1),
    sparse.csc_array(-np.r_[1.0, pack(np.eye(3))][:, None]),
    np.r_[9.0, pack(-MATRIX)],
    dcopt.Cones(nonnegative=1, psd=(3,)),
)


@cache
def is_licensed():
    try:
        MosekSolver().solve(PROGRAM)
    except dcopt.InputError:
        return False
    return True


@pytest.mark.parametrize("t", [0.0, 3.0, 10.0])
def test_moseks_own_violation_is_the_least_eigenvalue(t):
    with mosek.Task() as task:
        load_task(task, PROGRAM)
        task.putxx(mosek.soltype.itr, [t])
        violations = task.getpviolacc(mosek.soltype.itr, [0, 1])
    expected = max(np.linalg.eigvalsh(MATRIX)[-1] - t, 0.0)
    np.testing.assert_allclose(violations, [0.0, expected], atol=1e-9)


def test_conformance_where_there_is_a_licence():
    if not is_licensed():
        pytest.skip("no MOSEK licence")
    check_backend(MosekSolver())


def test_a_missing_licence_says_what_to_do():
    if is_licensed():
        pytest.skip("there is a MOSEK licence")
    with pytest.raises(dcopt.InputError, match=r"mosek\.lic"):
        dcopt.Problem(dcopt.Minimize(x := dcopt.Variable()), [x >= 0]).solve(backend="mosek")


@pytest.mark.parametrize(
    ("word", "stop", "status"),
    [
        ("optimal", "ok", "optimal"),
        ("prim_infeas_cer", "ok", "infeasible"),
        ("dual_infeas_cer", "ok", "unbounded"),
        ("unknown", "trm_max_time", "limit"),
        ("unknown", "trm_stall", "inaccurate"),
    ],
)
def test_statuses_and_duals_with_a_stand_in_for_the_optimiser(monkeypatch, word, stop, status):
    truth = ClarabelSolver().solve(PROGRAM)

    class StandIn(mosek.Task):
        def optimize(self):
            self.putxx(mosek.soltype.itr, truth.x)
            return getattr(mosek.rescode, stop)

        def getsolsta(self, which):
            return getattr(mosek.solsta, word)

        def getaccdotys(self, which):
            return truth.y[lower_by_columns(PROGRAM.cones)]

    monkeypatch.setattr(mosek, "Task", StandIn)
    answer = MosekSolver().solve(PROGRAM)
    assert answer.status == status
    np.testing.assert_allclose(np.r_[answer.x, answer.y], np.r_[truth.x, truth.y])
