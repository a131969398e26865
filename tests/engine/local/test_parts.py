"""Each part of the DC iteration on its own: maximise x such that xy <= 1 and y >= 0.01."""

from dataclasses import replace

import numpy as np
import pytest

import dcopt
from dcopt.local.balance import Balance
from dcopt.local.caution import Caution
from dcopt.local.descent import Descent
from dcopt.local.half_steps import Extrapolation, HalfSteps
from dcopt.local.line_search import LineSearch, LongLineSearch
from dcopt.local.proximal import AdaptiveProximal, Proximal
from dcopt.local.state import Move, State
from dcopt.local.step_program import Step
from dcopt.local.stopping import PatientStopping, Stopping
from dcopt.local.subproblem import Subproblems
from dcopt.run import Run


def subproblems(**options):
    product = dcopt.QuadraticPart(
        dcopt.MatrixMap((1, 1), [0], [0], [0], [0.5]), dcopt.MatrixMap((1, 1), [0], [0], [1], [1.0])
    )
    constraint = dcopt.MatrixInequality([[-1.0]], dcopt.MatrixMap((1, 1)), product)
    bmi = dcopt.BMI([-1.0, 0.0], [constraint], lower=[0.0, 0.01])
    return Subproblems(bmi, Run(dcopt.Settings(**options)))


def at(x, y, **fields):
    z = np.array([x, y], dtype=float)
    return replace(State(z, z, -x, {0: np.ones(1)}), **fields)


def to(x, y, accurate=True):
    return Step(np.array([x, y], dtype=float), {0: np.ones((1, 1))}, accurate)


def move(origin, gain, promised, step=None, is_solved=True):
    return Move(origin, step or to(1, 1), gain, promised, 1e-7, is_solved)


def test_a_plain_step_is_the_optimum_of_the_papers_subproblem():
    # With u = x/2 + y and v = x/2 - y, xy = (u² - v²)/2, and the step keeps u² - tangent(v²) <= 2.
    descent = Descent(subproblems(accelerate=False, proximal=0.0))
    x, y = np.meshgrid(np.linspace(1, 2, 1001), np.linspace(0.01, 1.5, 1001))
    allowed = (x / 2 + y) ** 2 - (0.25 - (x / 2 - y + 0.5)) <= 2
    after = descent.step(descent.begin(np.ones(2)))
    assert after.point[0] == pytest.approx(x[allowed].max(), abs=2e-3)
    assert (after.caution, after.balances[0].tolist(), after.pull) == (1, [1], 0)


def test_a_state_can_be_stepped_from_again():
    descent = Descent(subproblems())
    state = descent.step(descent.begin(np.ones(2)))
    first, again = descent.step(state), descent.step(state)
    assert first.point.tolist() == again.point.tolist() and first.point[0] >= state.point[0] > 1
    assert first.balances[0] == again.balances[0]


def test_a_step_that_is_clearly_worse_is_not_solved():
    bmi, origin = subproblems().bmi, at(1, 1)
    steps = [to(1.5, 0.5), to(1, 1), to(0.9, 1), None]
    moves = [Move.judged(bmi, origin, step, origin.point, 1e-7) for step in steps]
    assert [each.is_solved for each in moves] == [True, True, False, False]
    assert (moves[0].promised, moves[0].gain) == (0.5, 0)


@pytest.mark.parametrize(
    ("part", "end", "found"),
    [
        (LineSearch, 2, [2]),
        (LineSearch, 18, [9.5]),
        (LineSearch, 1000, []),
        (LongLineSearch, 2, [9]),
        (LongLineSearch, 18, [9.5]),
    ],
)
def test_a_line_search_ends_on_a_feasible_point(part, end, found):
    points = part(subproblems()).propose(at(1, 0.1), to(end, 0.1), [])
    assert [point[0] for point in points] == found


def test_a_half_step_repairs_a_bold_step():
    steps = subproblems()
    assert steps.sides[0].tolist() == [True, False] and not steps.is_feasible(to(21, 1).point)
    [(x, y)] = HalfSteps(steps).propose(at(1, 1), to(21, 1), [])
    assert x == pytest.approx(14) and x * y <= 1


def test_after_an_idle_step_a_half_step_frees_the_other_side():
    [point] = HalfSteps(subproblems()).propose(at(1, 0.25, idle=1), None, [])
    assert point == pytest.approx([4, 0.25])


@pytest.mark.parametrize(("caution", "x", "stride"), [(1e-3, 42, 1), (0.1, 2, 1)])
def test_extrapolation_follows_only_a_valley(caution, x, stride):
    state = at(2, 0.5, caution=caution)
    after = Extrapolation(subproblems()).adapt(state, move(at(1, 1), 1.0, 1.0))
    assert (after.point[0], after.stride) == (pytest.approx(x), stride) and after.point.prod() <= 1


def test_a_stride_that_fails_is_shortened():
    state = at(2, 0.5, caution=1e-3, stride=300.0)
    after = Extrapolation(subproblems()).adapt(state, move(at(1, 1), 1.0, 1.0))
    assert (after.point.tolist(), after.stride) == ([2, 0.5], 100)


@pytest.mark.parametrize(
    ("before", "gain", "promised", "after"),
    [
        (0.04, 1.0, 1.0, 0.01),
        (0.04, 0.7, 1.0, 0.02),
        (0.04, 0.5, 1.0, 0.04),
        (0.04, 0.1, 1.0, 0.12),
        (0.04, 0.0, 1.0, 0.4),
        (0.04, 0.0, 0.0, 0.004),
        (0.5, 0.0, 1.0, 1.0),
        (1e-8, 1.0, 1.0, 1e-8),
    ],
)
def test_the_caution_follows_how_well_promises_are_kept(before, gain, promised, after):
    state = at(1, 1, caution=before)
    adapted = Caution(subproblems()).adapt(state, move(state, gain, promised))
    assert adapted.caution == pytest.approx(after)


def test_the_balance_makes_both_factors_equally_large():
    part, origin = Balance(subproblems()), at(8, 0.01)
    # α·4 = 0.01/α, and later steps take the square root of the change that they ask for.
    assert part.begin(origin).balances[0] == pytest.approx([0.05])
    assert part.adapt(at(10, 0.02), move(origin, 2, 2)).balances[0] == pytest.approx([0.1**0.5])
    assert part.adapt(at(10, 0.01), move(origin, 2, 2)).balances[0] == [1]


def test_the_pull_follows_the_gain_unless_it_is_switched_off():
    origin = Proximal(subproblems(proximal=0.01)).begin(at(5, 0.1))
    assert origin.pull == pytest.approx(0.05, rel=1e-3)

    def pull(part, x, **options):
        state = at(x, 0.1, pull=0.05)
        return part(subproblems(**options)).adapt(state, move(origin, x - 5, x - 5)).pull

    assert [pull(AdaptiveProximal, x) for x in (9, 5)] == pytest.approx([0.08, 0.005])
    assert pull(Proximal, 9) == pull(AdaptiveProximal, 9, proximal=0.0) == 0.05


@pytest.mark.parametrize(("accurate", "end"), [(True, "converged"), (False, "stalled")])
@pytest.mark.parametrize(("part", "steps"), [(Stopping, 1), (PatientStopping, 4)])
def test_idle_steps_end_the_iteration(part, steps, accurate, end):
    stopping, state, ends = part(subproblems()), at(1, 1), []
    for _ in range(steps):
        state = stopping.adapt(state, move(state, 0.0, 0.0, to(1, 1, accurate)))
        ends.append(state.end)
    assert ends == [None] * (steps - 1) + [end]


def test_neither_a_gain_nor_a_first_overshoot_is_idle():
    stopping, bold = PatientStopping(subproblems()), at(1, 1, caution=0.1)
    assert stopping.adapt(at(2, 0.5, idle=3), move(at(1, 1), 1.0, 1.0)).idle == 0
    assert stopping.adapt(bold, move(bold, 0.0, 1.0)).idle == 0
