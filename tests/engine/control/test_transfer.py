import json

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import dcopt
from dcopt.control import Plant, design, read_plant
from tests.engine.control.loops import MOTOR, WEIGHT, response, s


def system_of(plant):
    return ct.ss(plant.A, plant.B, plant.C, plant.D22, plant.dt)


def assert_same_response(plant, system):
    found, wanted = (response(each, plant.dt)[1][400::20] for each in (system_of(plant), system))
    assert (np.abs(found - wanted) <= 1e-6 * np.abs(wanted).max(axis=0) + 1e-9).all()


@pytest.mark.parametrize(
    "form",
    [ct.tf([2, 6], [2, 2, -4]), signal.lti([1, 3], [1, 1, -2]), signal.lti([-3], [1, -2], 1)],
)
def test_a_transfer_function_is_a_plant(form):
    system = (s + 3) / (s**2 + s - 2)
    assert_same_response(Plant.from_statespace(form), system)
    assert ct.feedback(system, design(form).controller, sign=1).poles().real.max() < 0


@pytest.mark.parametrize(
    ("system", "weight", "states"),
    [
        (MOTOR, WEIGHT, 4),
        (1 / (s**2 * (s - 3)), WEIGHT**2, 5),
        (1e6 / (s**2 - 0.1 * s + 7) ** 2, 1e-4 / (s + 1e3), 5),
        (ct.tf(1, [1, -2, 1], 0.1), ct.tf([1, 0], [1, -0.99], 0.1), 3),
    ],
)
def test_entries_share_their_poles(system, weight, states):
    one = ct.tf(1, 1, system.dt)
    whole = ct.combine_tf([[weight, -weight * system], [0 * one, one], [one, -system]])
    plant = Plant.from_statespace(whole)
    assert len(plant.A) == states
    assert_same_response(plant, whole)


@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([0.0, 0.1]))
def test_a_random_system_gets_its_own_order_back(seed, states, dt):
    normal = np.random.default_rng(seed).normal
    A, B, C, D = (normal(size=shape) for shape in ((states,) * 2, (states, 2), (3, states), (3, 2)))
    columns = [signal.ss2tf(A, B, C, D, input=number) for number in (0, 1)]
    tops = [[top[row] for top, _ in columns] for row in range(3)]
    plant = Plant.from_statespace(ct.tf(tops, [[bottom for _, bottom in columns]] * 3, dt))
    assert len(plant.A) == states
    assert_same_response(plant, ct.ss(A, B, C, D, dt))


def saved(tmp_path, **document):
    (path := tmp_path / "plant.json").write_text(json.dumps(document))
    return read_plant(path)


def test_a_transfer_function_in_a_file(tmp_path):
    assert_same_response(saved(tmp_path, num=1, den=[1, -0.5], Ts=0.1), ct.tf(1, [1, -0.5], 0.1))
    plant = saved(tmp_path, num=[[[1], [2]], [[1, 0], [1]]], den=[1, 1], nmeas=1, ncon=1)
    assert plant.D11.shape == plant.D22.shape == (1, 1) and plant.D21.item() == 1


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"num": [1]}, "lacks the key `den`"),
        ({"num": [1, 0, 0], "den": [1, 1]}, "improper"),
        ({"num": [1], "den": [0, 0]}, "not zero"),
        ({"num": [1], "den": [2]}, "degrees"),
        ({"num": [[1, 2]], "den": [1, 1]}, "rows of such lists"),
        ({"num": [[[1]], [[1], [1]]], "den": [1, 1]}, "one length"),
        ({"num": [1], "den": [1, 1], "nmeas": 2}, "nmeas"),
    ],
)
def test_bad_transfer_functions(tmp_path, document, cause):
    with pytest.raises(dcopt.InputError, match=rf"plant\.json.*{cause}"):
        saved(tmp_path, **document)
