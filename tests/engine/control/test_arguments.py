from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
from scipy import signal, sparse

import dcopt
from dcopt.control import Plant, design

DOUBLE_INTEGRATOR = Plant([[0, 1], [0, 0]], [0, 1], [1, 0])
LEAD = ct.tf([-10, -5], [1, 5])


def system(**changes):
    return SimpleNamespace(**{"A": [[1]], "B": [[1]], "C": [[1]], "D": 0, "dt": 0} | changes)


@pytest.mark.parametrize("start", [LEAD, ct.ss(LEAD), signal.lti([-10, -5], [1, 5])])
@pytest.mark.parametrize("order", [1, np.int64(3)])
def test_a_controller_as_the_start(start, order):
    result = design(DOUBLE_INTEGRATOR, order=order, start=start, time_limit=None)
    assert result.controller(2j) == pytest.approx(LEAD(2j))


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("dt", [0, True, 0.1])
def test_a_designs_controller_starts_the_next(order, dt):
    plant = Plant(2, 1, 1, D22=0.25, dt=dt)
    first = design(plant, order=order)
    np.testing.assert_allclose(design(plant, order=order, start=first.controller).gain, first.gain)


def test_scalar_zeros_take_the_size_that_fits():
    plant = Plant(0, np.ones((3, 2)), B1=0, C1=np.ones((4, 3)), D11=0, D12=0.0, D21=0, D22=[[0]])
    shapes = [getattr(plant, name).shape for name in ("A", "C", "B1", "D11", "D12", "D21", "D22")]
    assert shapes == [(3, 3), (3, 3), (3, 1), (4, 1), (4, 2), (3, 1), (3, 2)]
    assert Plant(0, 0, 0).A.shape == Plant(0, 1).C.shape == (1, 1)


def test_other_forms_of_a_plant():
    assert Plant(sparse.eye_array(2), [1, 2]).A.tolist() == [[1, 0], [0, 1]]
    assert Plant.from_statespace(system(E=[[1]], dt=0.5)).dt == 0.5


def test_what_is_assumed_or_changed_is_logged(caplog):
    assert not Plant.from_statespace(signal.StateSpace(1, 1, 1, 0)).discrete and not caplog.text
    assert not Plant.from_statespace(ct.ss(1, 1, 1, 0, None)).discrete and "`dt`" in caplog.text
    assert design(Plant(1, 1), start=-9, bounds=(-3, 3)).gain == pytest.approx(-3)
    assert "`start`" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": LEAD}, "`start` has 1 states"),
        ({"start": ct.ss(0, 1, 1, 0, 0.1), "order": 1}, "`start` has the sampling time"),
        ({"start": ct.ss([], [], [], [[1, 2]])}, "`start` has 2 inputs"),
        ({"start": ct.tf([1, 0], [1])}, "`start`"),
        ({"start": "zero"}, "`start`"),
        ({"start": np.array([[1j]])}, "`start`"),
        ({"start": [[1], [1, 2]]}, "`start`"),
        ({"start": np.nan}, "`start`"),
        ({"start": {}}, "`start`"),
        ({"start": 1, "plant": Plant(1, 1, D22=1)}, "`start`"),
        ({"bounds": (np.nan, 1)}, "`bounds`"),
        ({"bounds": (np.inf, None)}, "`bounds`"),
        ({"bounds": ("low", "high")}, "`bounds`"),
        ({"bounds": 3}, "`bounds`"),
        ({"pattern": LEAD}, "`pattern`"),
        ({"pattern": np.ma.masked_all((1, 1))}, "`pattern`"),
        ({"objective": ["h2"]}, "objective"),
        ({"objective": None}, "objective"),
        ({"objective": "h2", "hinf_bound": "low"}, "`hinf_bound`"),
        ({"objective": "h2", "hinf_bound": np.nan}, "`hinf_bound`"),
        ({"order": 1.5}, "`order`"),
        ({"order": 10**9}, "`order`"),
        ({"time_limit": np.nan}, "`time_limit`"),
        ({"time_limit": "1"}, "`time_limit`"),
        ({"seed": -1}, "`seed`"),
        ({"workers": 0}, "`workers`"),
        ({"polish": "no"}, "`polish`"),
        ({"callback": 3}, "`callback`"),
        ({"plant": []}, "`plant`"),
        ({"plant": ct.tf([1, 0, 0], [1, 1])}, "improper"),
        ({"plant": system(E=[[2]])}, "descriptor matrix E"),
        ({"plant": system(dt=-1)}, "`dt`"),
        ({"plant": system(D=[[1, 2]])}, "do not fit"),
        ({"plant": ct.ss([], [], [], [[1]])}, "A is empty"),
    ],
)
def test_a_bad_argument_is_named(options, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        design(**{"plant": Plant(1, 1)} | options)


@pytest.mark.parametrize("dt", [None, np.nan, np.inf, -1, "fast", [1, 2], 1j])
def test_a_bad_sampling_time(dt):
    with pytest.raises(dcopt.InputError, match="`dt`"):
        Plant(1, 1, dt=dt)
