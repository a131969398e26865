"""Barriers whose multiplier is not constant, and frames for slanted sets."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import dcopt
from dcopt_bc import BarrierProblem, Mode, System, Transition, prove
from dcopt_bc.algebra.rationals import whole_ratio
from dcopt_bc.algebra.spans import combination, expressed
from dcopt_bc.barriers.templates import of_degree
from dcopt_bc.geometry.frame import Frame
from tests.builders import polynomial

x, y = sympy.symbols("x y")


def hyperbola(shear=0, size=1):
    """B = u² − w² − 1 has B′ = v·B − |∇B|²/10, with a v that changes its sign."""
    u, w, R = (x + shear * y) / size, y / size, sympy.Rational
    level = u**2 - w**2 - 1
    du, dw = 2 * w + level * (w + 1) - u / 5, 2 * u + level * u * w + w / 5
    return System(
        {x: sympy.expand(size * (du - shear * dw)), y: sympy.expand(size * dw)},
        initial=(u - R(3, 4)) ** 2 + w**2 <= R(1, 25),
        unsafe=(u - R(7, 4)) ** 2 + (w - 1) ** 2 <= R(1, 25),
        domain=[u >= -3, u <= 3, w >= -3, w <= 3],
        degree=2,
    )


@pytest.mark.parametrize(("shear", "size"), [(0, 1), (30, 1), (3, 1000)])
def test_a_planted_barrier_is_found_in_any_affine_coordinates(shear, size):
    problem = hyperbola(shear, size)
    assert prove(problem).certificate.check(problem)


def test_constant_multipliers_do_not_find_it():
    assert prove(hyperbola(), method="exponential", time_limit=1).verdict == "unknown"


def test_branch_and_bound_needs_no_luck_for_a_thin_set_of_planes():
    problem = System(
        flow={"x": "y - 2x^2 - 2x*y + y^2", "y": "2x + x^2 - y^2"},
        initial="(x + 1)^2 + y^2 <= 0.04",
        unsafe="(x - 1)^2 + y^2 <= 0.04",
        domain=["-2 <= x <= 2", "-2 <= y <= 2"],
        degree=1,
    )
    for seed in range(4):
        assert prove(problem, method="branch-and-bound", seed=seed).verdict == "safe"


def test_the_box_holds_a_barrier_that_is_small_in_its_domain():
    problem = BarrierProblem(
        System(
            {"x": "y - x/10", "y": "-x - y/10"},
            initial="x^2 + y^2 <= 0.25",
            unsafe="(x - 1)^2 + y^2 <= 0.01",
            domain=["-20 <= x <= 20", "-20 <= y <= 20"],
        )
    )
    answer = dcopt.solve(problem.bmi, start=problem.start(-0.1), target=-1e-6)
    assert problem.certify(answer.point).verdict == "safe"


@given(st.lists(st.floats(-3, 3), min_size=12, max_size=12))
def test_a_sheared_frame_is_exact_and_makes_its_ellipsoid_round(numbers):
    root, centre = np.triu(np.reshape(numbers[:9], (3, 3)), 1) + np.eye(3), np.array(numbers[9:])
    frame = Frame.around(np.zeros(3), np.ones(3)).sheared([0, 1, 2], centre, root @ root.T)
    p, point = polynomial("x^2*y - 3z + x*z^2 + 1"), np.array([0.3, -0.5, 0.8])
    assert frame.from_unit(frame.to_unit(p)) == p
    assert np.allclose(frame.y_at(frame.x_at(point)), point)
    radius = np.linalg.norm(np.linalg.solve(root, frame.x_at(point) - centre))
    assert radius == pytest.approx(np.linalg.norm(point), rel=0.2)


def test_high_terms_that_have_no_room_are_recovered_exactly():
    exact = polynomial("53x^2 - 24x*y + 18y^2 + 7x*z - 3z^2 + 11x - 29y + 5z") / 53
    span = of_degree(range(3), 2, Frame.around(np.array([0.5, -1, 2]), np.array([3, 0.7, 1.1])))
    values = np.array(list(map(float, expressed(exact, span.basis))))
    noisy = 0.37 * values + 1e-4 * np.cos(np.arange(values.size))
    found = combination(span.shortened(noisy, 1e-3, snap=True), span.basis)
    assert (found / found.leading_coefficient() - exact).is_constant()


@given(st.lists(st.integers(-60, 60), min_size=5, max_size=9), st.floats(1e-3, 1e3))
def test_whole_numbers_are_recognised_through_noise(whole, scale):
    whole, noise = [61, 17, -29, *whole], 1e-4 * np.cos(np.arange(len(whole) + 3))
    assert whole_ratio(list(scale * (whole + noise))) == whole


def test_numbers_in_no_small_ratio_are_left_alone():
    assert whole_ratio(list(np.sqrt([2, 3, 5, 7, 11, 13]))) is None


def test_the_first_mode_cannot_meet_the_normalisation_alone():
    """Runs that go on to be unsafe leave no barrier, so λ must be clearly below 0, not at it."""
    modes = {"a": Mode({"x": "1"}, initial="x == 0"), "b": Mode({"x": "1"}, unsafe="x >= 2")}
    problem = BarrierProblem(System(modes=modes, transitions=[Transition("a", "b", "x == 1")]))
    assert dcopt.solve(problem.bmi, start=problem.start(0.0), iteration_limit=0).objective > 1e-4
