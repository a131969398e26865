"""`infeasible` and `feasible` against exact arithmetic from FLINT, SymPy and Z3."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from dcopt.control import Plant, design, unreached
from dcopt.control.budget import UNLIMITED, Budget, OutOfTime
from dcopt.control.checking import Referee
from dcopt.control.diagnosis import fixed_mode
from dcopt.control.lyapunov import proves
from dcopt.control.posing import Obstacle, pose
from dcopt.control.request import Request
from dcopt.control.rigorous import Ball, Exact
from dcopt.control.stability import decays_faster, surely_decays_faster, unstable_block
from examples.benchmarks.known_plants import (
    IMPOSSIBLE,
    POSSIBLE,
    dusted,
    is_impossible,
    known_case,
    rescaled,
    stabilises,
)

randoms = st.integers(0, 2**32).map(np.random.default_rng)


def is_called_infeasible(case):
    request = Request.checked(case.plant, case.objective, bounds=case.bounds)
    try:
        pose(request, UNLIMITED)
    except Obstacle as obstacle:
        return obstacle.status == "infeasible"
    return False


def first_gain(plant, *args, starts=8, **options):
    seen = []

    def enough(best):
        seen.append(best)
        return best.gain is not None or len(seen) >= starts

    return design(plant, *args, callback=enough, time_limit=200, **options)


def symbolic(matrix):
    return sympy.Matrix(*matrix.shape, [sympy.Rational(float(entry)) for entry in matrix.flat])


@settings(max_examples=70)
@given(st.sampled_from(POSSIBLE + IMPOSSIBLE), st.booleans(), randoms)
def test_exact_changes_of_units_keep_the_status(kind, discrete, random):
    case = rescaled(known_case(kind, random, discrete), random, 9, exact=True)
    assert is_called_infeasible(case) == (kind in IMPOSSIBLE) == is_impossible(case)


@settings(max_examples=70)
@given(st.sampled_from(POSSIBLE + IMPOSSIBLE), st.booleans(), st.booleans(), randoms)
def test_rounded_data_are_judged_as_they_are(kind, discrete, dust, random):
    case = known_case(kind, random, discrete)
    case = rescaled(dusted(case, random) if dust else case, random, 9, exact=False)
    called, truth = is_called_infeasible(case), is_impossible(case)
    # A feedthrough that only the data's own rounding leaves is searched all the same.
    assert called == truth or (kind == "fixed_entry" and not called)


@settings(max_examples=15)
@given(st.sampled_from(POSSIBLE), st.booleans(), randoms)
def test_hard_plants_get_a_controller(kind, discrete, random):
    case = rescaled(known_case(kind, random, discrete), random, 6, exact=True)
    gain = first_gain(case.plant, case.objective, bounds=case.bounds).gain
    assert stabilises(case.plant, gain)
    assert case.bounds is None or (gain == gain.clip(*case.bounds)).all()


def test_a_free_entry_cancels_the_feedthrough_of_a_fixed_one():
    plant = Plant([[-1]], [[1, 1]], [[1]], B1=1, C1=1, D12=[[1, 2]], D21=1)
    result = first_gain(plant, "h2", bounds=([[-1], [-5]], [[-1], [5]]))
    assert result.gain.tolist() == [[-1], [0.5]] and "rounding" not in result.message
    assert result.value == pytest.approx(0.5 / np.sqrt(3))
    assert design(plant, "h2", bounds=([[-1], [-5]], [[-1], [0.4999999]])).status == "infeasible"
    assert design(plant, "h2", bounds=(1, 2), pattern=[1, 0]).status == "infeasible"


def test_feedthrough_that_floats_cannot_cancel_is_mentioned():
    result = first_gain(Plant(-1, 1, B1=1, C1=1, D11=1, D12=3, D21=1), "h2")
    assert result.gain[0, 0] == pytest.approx(-1 / 3) and "up to rounding" in result.message


def test_a_mode_that_is_only_nearly_hidden_is_named():
    plant = Plant(np.diag([2.0, np.nextafter(2.0, 3)]), [1, 1])
    result = first_gain(plant, starts=2)
    assert result.gain is None and "may not be stabilisable" in result.message
    assert "mode at 2," in result.message


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("radius", [0.8, 1.3])
def test_large_twins_are_decided_by_verified_bounds(radius, discrete):
    random = np.random.default_rng(0)
    A, B = random.normal(size=(30, 30)), random.normal(size=(30, 1))
    poles = np.linalg.eigvals(A)
    A = A * radius / np.abs(poles).max() if discrete else A * radius / poles.real.max() - np.eye(30)
    plant = Plant(block_diag(A, A), np.vstack([B, B]), dt=discrete)
    assert (fixed_mode([plant], 0.0, UNLIMITED) is not None) == (radius > 1)


def test_a_large_hidden_mode_on_the_boundary():
    ring = np.roll(np.eye(40), 1, axis=0)
    for A, dt in ((ring - np.eye(40), 0), (ring / 2 + ring.T / 2, 1)):
        assert "mode at" in fixed_mode([Plant(A, np.zeros(40), dt=dt)], 0.0, UNLIMITED)
    assert not fixed_mode([Plant(ring - 1.001 * np.eye(40), np.zeros(40))], 0.0, UNLIMITED)


def test_an_unlucky_prime_proves_nothing():
    prime = float(next(unreached._primes(2)))
    assert fixed_mode([Plant(np.diag([1, 1 + prime]), [1, 1])], 0.0, UNLIMITED) is None
    assert "at 1" in fixed_mode([Plant(np.eye(2), [prime, 1])], 0.0, UNLIMITED)


def test_without_time_nothing_is_claimed():
    assert fixed_mode([Plant(np.eye(2), [1, 1])], 0.0, Budget(0)) is None
    with pytest.raises(OutOfTime):
        Exact.of(np.eye(2), Budget(0))


@settings(max_examples=100)
@given(st.integers(1, 9), st.booleans(), randoms)
def test_exact_stability(order, discrete, random):
    A = random.integers(-1, 2, (order, order)) * (random.random((order, order)) < 0.5)
    A = A / 2 if discrete else A - np.eye(order) * random.integers(3)
    truth = stabilises(Plant(A, np.zeros(order), dt=discrete), np.zeros((1, order)))
    assert (unstable_block(Exact.of(A, UNLIMITED), discrete) is None) == truth
    assert decays_faster(Exact.of(A / 4, UNLIMITED), discrete / 4, discrete) == truth
    assert surely_decays_faster(Ball.of(A, UNLIMITED), float(discrete), discrete) == truth


@given(st.integers(2, 6), st.booleans(), st.sampled_from([0.0, 0.5]), randoms)
def test_defective_poles_near_the_boundary_are_not_trusted(order, discrete, direct, random):
    basis = np.linalg.qr(random.normal(size=(order, order)))[0]
    gap = 1e-16 ** (1 / order) * random.uniform(0, 1.5)
    A = basis @ (np.eye(order, k=1) + (discrete - gap) * np.eye(order)) @ basis.T
    plant = Plant(A, basis[:, -1], basis[:, 0], D22=direct, dt=discrete)
    gain = np.array([[1e-17 * random.normal()]])
    passed = Referee([plant], "abscissa", None).verdict(gain, UNLIMITED).gain is not None
    assert not passed or stabilises(plant, gain)


def test_poles_that_only_seem_stable_are_refused(monkeypatch):
    monkeypatch.setattr("dcopt.control.checking.loop_poles", lambda *args: np.array([-1.0]))
    referee = Referee([Plant([[1, 1], [-1, -1]], [0, 1])], "abscissa", None)
    assert referee.verdict(np.zeros((1, 2)), UNLIMITED).gain is None
    assert referee.verdict(np.array([[-3.0, -2.0]]), UNLIMITED).gain is not None


@given(randoms)
def test_balls_enclose_the_exact_result(random):
    X, Y = (random.normal(size=(3, 3)) * 10 ** random.uniform(-4, 4, (3, 3)) for _ in "XY")

    def formula(kind):
        x, y = kind.of(X, UNLIMITED), kind.of(Y, UNLIMITED)
        return (x + y.T).solve((x @ y * 0.1 - y) @ (x @ y))

    ball, exact, x, y = formula(Ball), formula(Exact), symbolic(X), symbolic(Y)
    truth = (x + y.T).solve((x * y * sympy.Rational(0.1) - y) * x * y)
    assert sympy.Matrix(exact.top) / exact.bottom == truth
    assert min(symbolic(ball.radius) - (truth - symbolic(ball.centre)).applyfunc(abs)) >= 0


@given(randoms)
def test_a_singular_matrix_is_never_called_positive(random):
    factor = random.integers(-999, 999, (5, 4)).astype(float)
    for kind in (Ball, Exact):
        assert not kind.of(factor @ factor.T, UNLIMITED).is_positive()
        assert kind.of(factor @ factor.T + 1e-5 * np.eye(5), UNLIMITED).is_positive()


@pytest.mark.parametrize("measure", ["abscissa", "h2", "hinf"])
@pytest.mark.parametrize("dt", [0.0, 1.0])
def test_the_lyapunov_matrix_proves_its_level_exactly(measure, dt):
    normal = np.random.default_rng(3).normal
    A, direct = 0.3 * normal(size=(2, 2)) - (not dt) * np.eye(2), 0.7
    p = Plant(A, normal(size=2), normal(size=2), B1=[1, 2], C1=[3, 1], D12=1, D22=direct, dt=dt)
    referee, gain = Referee([p], measure, None), np.array([[0.1]])
    found = referee.certified(referee.verdict(gain, UNLIMITED), UNLIMITED)
    P, level = symbolic(found.lyapunov[0]), sympy.Rational(found.certified_value)
    k = sympy.Rational(0.1) / (1 - sympy.Rational(0.1) * sympy.Rational(direct))
    A, B = symbolic(p.A) + k * symbolic(p.B) * symbolic(p.C), symbolic(p.B1)
    C = symbolic(p.C1) + k * symbolic(p.C)
    change = A.T * P * A - P if dt else A.T * P + P * A
    if measure == "abscissa":
        matrix = change + (1 - level**2) * P if dt else change - 2 * level * P
    elif measure == "h2":
        matrix = sympy.diag(change + C.T * C, (B.T * P * B)[0] - level**2)
    else:
        cross, corner = (A.T * P * B, B.T * P * B) if dt else (P * B, sympy.zeros(1))
        corner -= level * sympy.eye(1)
        matrix = sympy.Matrix([[change + C.T * C / level, cross], [cross.T, corner]])
    assert P.is_positive_definite and (-matrix).is_positive_definite
    too_low = found.value - 1e-4 * abs(found.value)
    for kind in (Ball, Exact):
        assert not proves(p, gain, measure, too_low, kind.of(found.lyapunov[0], UNLIMITED))


def test_the_callback_gets_the_gain_for_the_plant_with_its_feedthrough():
    plant, seen = Plant(1, 1, 1, D22=2.0), []
    result = design(plant, callback=seen.append)
    assert all(stabilises(plant, each.gain) for each in (seen[-1], result))


def test_a_strictly_proper_h2_controller_for_a_plant_with_feedthrough():
    plant = Plant(1, 1, 1, B1=[[1, 0]], C1=[[1], [0]], D12=[[0], [1]], D21=[[0, 1]], D22=7.3)
    result = first_gain(plant, "h2", order=1)
    # Both Riccati equations of this LQG problem have the solution 1 + √2.
    assert result.value == pytest.approx(np.sqrt(1 + 2**0.5 + (1 + 2**0.5) ** 3), rel=1e-3)
    assert result.gain[0, 0] == 0 and "rounding" not in result.message
