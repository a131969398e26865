"""No relaxation, cut or interval may lose a feasible point."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

import dcopt
from dcopt.backends.clarabel import ClarabelSolver
from dcopt.conic.cones import least_eigenvalues
from dcopt.relaxation.lifting import Cuts, Level, Lifting
from dcopt.relaxation.propagation import Propagation
from dcopt.relaxation.table import Table
from tests.builders import haverly

GLOBAL = dcopt.GlobalMinimizer()


def planted(seed):
    """Sparse constraints of each kind, which hold at a known point of a random box."""
    random, x = np.random.default_rng(seed), dcopt.Variable(5)
    z = random.normal(size=5) * 10 ** random.uniform(-1, 1, 5)

    def zero_at_z(curved=True):
        Q, c = (
            random.normal(size=(5, 5)) * (random.random((5, 5)) < 0.2 * curved),
            random.normal(size=5),
        )
        return x @ Q @ x + c @ x - (z @ Q @ z + c @ z)

    rows = [zero_at_z() <= 0, zero_at_z() == 0, zero_at_z(False) <= 0.1, zero_at_z(False) == 0]
    rows += [dcopt.bmat([[zero_at_z(k), 0.1], [0.1, zero_at_z(k)]]) << np.eye(2) for k in (0, 1)]
    lower, upper = (z + side * random.exponential(size=5) for side in (-1, 1))
    lower[random.random(5) < 0.2], upper[random.random(5) < 0.2] = -np.inf, np.inf
    return dcopt.Problem(dcopt.Minimize(x.sum()), rows).bmi, z, lower, upper


@given(st.integers(0, 9999), st.sampled_from(Level))
def test_a_feasible_point_lies_in_every_relaxation(seed, level):
    bmi, z, lower, upper = planted(seed)
    lifting = Lifting(Table(bmi), ~np.isfinite(upper - lower), level)
    centre, radius = lifting.frame(lower, upper)
    u, wrong = (z - centre) / radius, np.random.default_rng(seed).uniform(-1, 1, lifting.size)
    x = np.r_[
        u, u[lifting.first] * u[lifting.second], z[lifting.open.first] * z[lifting.open.second]
    ]
    cuts = lifting.separated(wrong, Cuts()) or Cuts()
    program = lifting.constraints(lower, upper, cuts)[0].build(0 * x)
    slack = program.b - program.A @ x
    assert np.abs(slack[: program.cones.zero]).max() < 1e-9
    assert least_eigenvalues(slack[None], program.cones)[0] > -1e-9


@settings(max_examples=60)
@given(st.integers(0, 9999))
def test_intervals_keep_a_feasible_point(seed):
    bmi, z, lower, upper = planted(seed)
    with np.errstate(all="ignore"):
        low, high = Propagation(Table(bmi), bmi.objective).tightened(lower, upper, z.sum() + 1e-12)
    assert (lower <= low).all() and (low <= z + 1e-9).all() and (z - 1e-9 <= high).all()


def test_intervals_tighten_as_by_hand():
    x, y, z = dcopt.Variable(), dcopt.Variable(), dcopt.Variable()
    bmi = dcopt.Problem(None, [x * y >= 2, z * z + y <= 5]).bmi
    propagation, upper = Propagation(Table(bmi), bmi.objective), np.array([2, np.inf, np.inf])
    with np.errstate(all="ignore"):
        box = propagation.tightened(np.array([0, 0, -np.inf]), upper, 0.0)
        assert propagation.tightened(np.array([0, 0, 3.0]), upper, 0.0) is None
    np.testing.assert_allclose(box, [[0.4, 1, -2], [2, 5, 2]])


@settings(max_examples=6)
@given(st.integers(0, 999))
def test_a_box_qp_against_all_its_faces(seed):
    random, x = np.random.default_rng(seed), dcopt.Variable(6, bounds=(0, 1))
    Q, c, best = random.normal(size=(6, 6)), random.normal(size=6), 0.0
    Q = Q + Q.T
    for face in map(np.array, product((0.0, 1.0, np.nan), repeat=6)):
        free = np.isnan(face)
        face[free] = np.linalg.solve(
            Q[free][:, free], -c[free] / 2 - Q[free][:, ~free] @ face[~free]
        )
        if ((face >= 0) & (face <= 1)).all():
            best = min(best, face @ Q @ face + c @ face)
    result = dcopt.Problem(dcopt.Minimize(x @ Q @ x + c @ x)).solve(search=GLOBAL)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-3, abs=1e-6))
    assert result.bound <= best + 1e-12


@pytest.mark.parametrize(
    ("demand", "price", "best"), [(100, 16, -400), (600, 16, -600), (100, 13, -750)]
)
def test_pooling_needs_linear_programs_alone(demand, price, best):
    cones = set()

    class Watching(dcopt.ConvexSubproblemSolver):
        def solve(self, program, time_limit=None):
            cones.update(program.cones.psd)
            return ClarabelSolver().solve(program)

    result = haverly(demand, price).solve(search=GLOBAL, backend=Watching())
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-3))
    assert result.bound <= best and not cones


A, B = np.array([[-1.0, 2], [-3, -4]]), np.array([[1.0], [1]])
P = dcopt.Variable((2, 2), symmetric=True)


def test_a_decay_rate_needs_no_bound_on_its_matrix():
    rate = dcopt.Variable(bounds=(0, 100))
    constraints = [P >> np.eye(2), A.T @ P + P @ A << -2 * rate * P]
    result = dcopt.Problem(dcopt.Maximize(rate), constraints).solve(search=GLOBAL)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2.5, rel=1e-3))
    assert result.bound >= 2.5


def test_a_bounded_gain_needs_no_bound_on_its_matrix():
    k, C = dcopt.Variable(bounds=(-0.5, 0.5)), np.array([[1.0, 0.5]])
    X = P @ (A + k * B @ C)
    constraints = [P >> 0, X + X.T + np.eye(2) + k * k * C.T @ C << 0]
    result = dcopt.Problem(dcopt.Minimize(dcopt.trace(P)), constraints).solve(search=GLOBAL)

    def cost(k):
        return np.trace(solve_continuous_lyapunov((A + k * B @ C).T, -np.eye(2) - k * k * C.T @ C))

    best = minimize_scalar(cost, bounds=(-0.5, 0.5)).fun
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-3))
    assert result.bound <= best


def open_problems():
    x, y = dcopt.Variable(bounds=(0, None)), dcopt.Variable(bounds=(0, None))
    yield dcopt.Problem(dcopt.Minimize(x + y), [x * y >= 1]), 2
    x, y = dcopt.Variable(), dcopt.Variable()
    yield dcopt.Problem(dcopt.Minimize(x * x + 4 * y * y), [x * y == 1]), 4
    yield dcopt.Problem(dcopt.Minimize(x * x + x * y + y * y), [x * y >= 1]), 3
    x = dcopt.Variable(bounds=(1, 2))
    yield dcopt.Problem(dcopt.Minimize(x + 3 * y), [x * y >= 1]), 2 * 3**0.5


@pytest.mark.parametrize(("problem", "best"), list(open_problems()))
def test_missing_bounds_come_from_the_cost_or_are_not_needed(problem, best, tmp_path):
    search = dcopt.GlobalMinimizer(checkpoint=tmp_path / "search.json")
    for result in (problem.solve(search=search), problem.solve(search=search)):
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-3))
        assert result.bound <= best


def test_an_open_side_that_is_unbounded_gets_no_bound():
    x, y = dcopt.Variable(bounds=(-2, 2)), dcopt.Variable()
    result = dcopt.Problem(dcopt.Minimize(y), [x * y >= 1]).solve(search=GLOBAL)
    assert result.status == "stalled" and result.bound is None
