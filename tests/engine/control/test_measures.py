import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import dcopt
from dcopt.control import Plant, hinf_norm, read_plant
from dcopt.control.measures import Gradients, checked_value
from dcopt.control.plant import Loop


@given(st.floats(-6, -0.5), st.floats(-4, 6))
def test_the_peak_of_a_resonance(log_damping, log_frequency):
    damping, frequency = 10**log_damping, 10**log_frequency
    A = frequency * np.array([[0, 1], [-1, -2 * damping]])
    loop = Loop(A, np.array([[0], [frequency]]), np.array([[1.0, 0]]), np.zeros((1, 1)), False)
    exact = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert exact <= hinf_norm.hinf_norm(loop) < exact * (1 + 1e-6)


def test_the_sweep_catches_a_level_set_method_that_fails(monkeypatch):
    monkeypatch.setattr(hinf_norm, "peak", lambda *args: (0.1, 0.0))
    loop = Loop(
        np.array([[0, 1], [-1, -0.2]]),
        np.array([[0], [1.0]]),
        np.array([[1.0, 0]]),
        np.zeros((1, 1)),
        False,
    )
    assert hinf_norm.hinf_norm(loop) == pytest.approx(1 / (0.2 * np.sqrt(0.99)))


@pytest.mark.parametrize("measure", ["abscissa", "h2", "hinf"])
@pytest.mark.parametrize("dt", [0.0, 1.0])
def test_gradients_against_differences(measure, dt):
    normal = np.random.default_rng(1).normal
    A = 0.2 * normal(size=(4, 4)) - (not dt) * np.eye(4)
    D21 = normal(size=(2, 2)) * (measure != "h2" or dt)
    plant = Plant(
        A,
        normal(size=(4, 2)),
        normal(size=(2, 4)),
        B1=normal(size=(4, 2)),
        C1=normal(size=(3, 4)),
        D12=normal(size=(3, 2)),
        D21=D21,
        dt=dt,
    )
    gain, direction = 0.02 * normal(size=(2, 2)), normal(size=(2, 2))
    value, slope = Gradients(plant)(gain, measure)
    above, below = (checked_value(plant, gain + h * direction, measure) for h in (1e-4, -1e-4))
    assert value == pytest.approx((above + below) / 2, rel=1e-4)
    assert np.sum(slope * direction) == pytest.approx((above - below) / 2e-4, rel=1e-2)


def test_plant_files(tmp_path):
    data = {
        "A": [[0, 1], [-2, -3]],
        "B": [[0], [1]],
        "C": [[1, 0]],
        "B1": [[1], [0]],
        "C1": [[0, 1]],
        "D12": [[0.25]],
    }
    (tmp_path / "a.json").write_text(
        json.dumps(data | {"B": ["0", "1"], "D12": "2.5e-1", "D21": []}), "utf-16"
    )
    savemat(tmp_path / "a.mat", data | {"notes": "unrelated"})
    savemat(tmp_path / "b.mat", {"plant": data})
    for name in ("a.json", "a.mat", "b.mat"):
        plant = read_plant(tmp_path / name)
        assert {key: getattr(plant, key).tolist() for key in data} == data and plant.D21.shape == (
            1,
            1,
        )
    (tmp_path / "a.json").write_text(json.dumps(data | {"D13": 0}))
    with pytest.raises(dcopt.InputError, match="unknown key `D13`; did you mean"):
        read_plant(tmp_path / "a.json")


@pytest.mark.parametrize("is_defective", [False, True])
def test_the_quick_norm_of_a_larger_loop_and_its_ceiling(is_defective):
    normal = np.random.default_rng(0).normal
    A = (np.eye(20, k=1) if is_defective else 0.15 * normal(size=(20, 20))) - 1.2 * np.eye(20)
    plant = Plant(A, np.ones(20), B1=normal(size=(20, 2)), C1=normal(size=(3, 20)))
    quick, gain = Gradients(plant), np.zeros((1, 20))
    norm = checked_value(plant, gain, "hinf")
    assert quick(gain, "hinf", 1.01 * norm)[0] == pytest.approx(norm, rel=1e-6)
    assert quick(gain, "hinf", 0.5 * norm)[0] == np.inf
