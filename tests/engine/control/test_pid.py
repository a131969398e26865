import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcopt
from dcopt.control import PI, PID, Plant, design
from dcopt.control.pid import Lifting
from dcopt.control.plant import closed_loop
from dcopt.control.variants import with_controller_states
from tests.engine.control.loops import (
    closed,
    mixed_sensitivity,
    peak,
    plant_of,
    quickly,
    response,
    s,
)

LAG = 1 / ((s + 1) * (0.5 * s + 1) * (0.2 * s + 1))


def assert_is_its_formula(result, dt=0.0):
    points, found = response(result.controller, dt)
    p, named = ((points - 1) / dt if dt else points)[:, None, None], result.parameters
    formula = named["kp"] + named["ki"] / p + named["kd"] * p / (named["tf"] * p + 1)
    np.testing.assert_allclose(found, formula, rtol=1e-7, atol=1e-9)


def test_a_filtered_pid_for_mixed_sensitivity_in_one_call():
    system = mixed_sensitivity()
    result = design(
        plant_of(system),
        "hinf",
        structure=PID(),
        time_limit=200,
        callback=lambda best: (best.value or 9) < 1.41,
    )
    loop = closed(system, result)
    assert loop.poles().real.max() < 0 and result.value == pytest.approx(1.408, rel=0.01)
    assert peak(loop) == pytest.approx(result.value, rel=1e-3)
    assert all(isinstance(value, float) and value > 0 for value in result.parameters.values())
    assert_is_its_formula(result)


def test_a_pi_places_the_poles_of_a_lag():
    # The poles are the roots of s² + (1 − kp)s − ki, so their sum is −4 at best.
    result = quickly(1 / (s + 1), "abscissa", structure=PI(kp=(-3, 0)))
    assert result.value == pytest.approx(-2, abs=1e-3) and result.gain.shape == (2, 2)
    assert (
        result.parameters["kp"] == pytest.approx(-3, abs=1e-3) and result.parameters["ki"] < -3.99
    )
    assert result.parameters["kd"] == result.parameters["tf"] == 0


@pytest.mark.parametrize(
    ("structure", "dt", "order"),
    [
        (PID(kp=(0.5, 1), kd=(0, 0.1), tf=(0.05, 1)), 0.0, 2),
        (PID(kd=0.25, tf=0.125), 0.0, 2),
        (PID(ki=0, kd=(0, None)), 0.0, 1),
        (PID(ki=0, kd=0), 0.0, 0),
        (PID(tf=(0.1, None)), 0.1, 2),
        (PI(), 0.1, 1),
    ],
)
def test_parameters_keep_their_ranges(structure, dt, order):
    system = mixed_sensitivity(LAG, (s / 2 + 1) / (s + 0.1))
    system = system.sample(dt) if dt else system
    result = quickly(plant_of(system), "hinf", structure=structure, starts=2)
    assert result.controller.nstates == order and result.controller.dt == dt
    assert (
        peak(closed(system, result)) == pytest.approx(result.value, rel=1e-3) and result.value < 5
    )
    assert_is_its_formula(result, dt)
    for name, value in result.parameters.items():
        wanted = getattr(structure, name)
        lower, upper = wanted if isinstance(wanted, tuple) else (wanted, wanted)
        assert (lower is None or lower <= value) and (upper is None or value <= upper)


@pytest.mark.parametrize(("outputs", "pattern"), [(2, np.eye(2)), (3, None)])
def test_several_loops_have_no_more_integrators_than_controls(outputs, pattern):
    system = ct.ss(-np.diag([1, 2, 3]), [[1, 0], [0.2, 1], [1, 1]], np.eye(outputs, 3), 0)
    result = quickly(system, structure=PID(), pattern=pattern, min_decay=0.5)
    assert ct.feedback(system, result.controller, sign=1).poles().real.max() < -0.5
    assert result.controller.nstates == 4 and result.parameters["ki"].shape == (2, outputs)
    assert pattern is None or not any(result.parameters[n][0, 1] for n in ("kp", "ki", "kd"))
    assert_is_its_formula(result)


def test_h2_cancels_the_feedthrough_of_kp_by_that_of_kd():
    system = ct.ss(
        [[0, 1], [-1, -1]],
        [[0, 0, 0], [1, 0, 1]],
        [[1, 0], [0, 0], [1, 0]],
        [[0, 0, 0], [0, 0, 0.3], [0, 0.1, 0]],
    )
    result = quickly(plant_of(system), "h2", structure=PID(ki=0))
    assert result.gain[0, 0] == 0 != result.parameters["kp"]
    assert ct.norm(closed(system, result), 2) == pytest.approx(result.value) and result.value < 0.68


def test_parameters_are_a_start():
    plant = plant_of(mixed_sensitivity())
    start = {"kp": 0.358, "ki": 0.036, "kd": 0.0204, "tf": 0.0232}
    assert quickly(plant, "hinf", structure=PID(), start=start, starts=1).value < 1.41


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_lifted_loop_is_the_controllers_loop(seed, controls, measured, discrete, has_range):
    normal = np.random.default_rng(seed).normal
    shapes = (3, 3), (3, controls + 1), (measured + 1, 3), (measured + 1, controls + 1)
    system = ct.ss(*(0.3 * normal(size=shape) for shape in shapes), 0.1 * discrete)
    plant, free = plant_of(system, measured, controls), np.full((controls, measured), np.inf)
    lifting = Lifting(PID(kd=(-9, 9) if has_range else None), plant, (-free, free))
    named = {name: 0.1 * normal(size=free.shape) for name in ("kp", "ki", "kd")} | {"tf": 0.5}
    gain = lifting.controller(lifted := lifting.start(named))
    for name, value in lifting.parameters(gain).items():
        np.testing.assert_allclose(value, named[name], atol=1e-12)
    pairs = (lifting.lifted(plant), lifted), (with_controller_states(plant, lifting.order), gain)
    np.testing.assert_allclose(*(ct.ss(*closed_loop(*pair)[:4])(2 + 1j) for pair in pairs))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PID(tf=0), "not proper"),
        (lambda: PID(kp=(2, 1)), "`kp` must be"),
        (lambda: PI(ki=np.nan), "`ki` must be"),
        (lambda: PID(kd="fast"), "`kd` must hold real"),
        (lambda: design(LAG, structure="pid"), r"control.PID\(\)"),
        (lambda: design(LAG, structure=PID(), order=2), "leave `order` out"),
        (lambda: design(LAG, structure=PI(), stable_controller=True), "ki=0"),
        (lambda: design(LAG, structure=PI(kp=(2, 3)), bounds=(0, 1)), "in common"),
        (lambda: design(LAG, structure=PID(), start=np.eye(3)), "mapping"),
        (lambda: design(LAG, structure=PID(), start={"kp": 1, "tf": 0}), "positive `tf`"),
        (lambda: design(LAG, structure=PI(), start={"kp": [1, 2]}), "does not fit"),
        (lambda: design(Plant(0.5, 1, dt=1), structure=PID(tf=0.4)), "half the sampling"),
    ],
)
def test_bad_structures(call, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        call()
