"""Decay, stable controllers, channels, D22 and order, each on a loop that python-control closes."""

import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import dcopt
from dcopt.control import PI, Plant, design, restarts
from dcopt.control.budget import UNLIMITED
from dcopt.control.checking import Referee
from dcopt.control.measures import Gradients, checked_value
from dcopt.control.variants import with_controller_states
from tests.engine.control.loops import closed, mixed_sensitivity, peak, plant_of, quickly, s

# x′ = x + w + u, with z = (x, u) and y = x.
SCALAR = ct.ss(1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])


@pytest.mark.parametrize("polish", [True, False])
def test_min_decay_moves_the_optimum_to_its_edge(polish):
    # The square of the norm is (1 + k²)/(−2 − 2k), which is least with the pole at −√2.
    result = quickly(plant_of(SCALAR), "h2", min_decay=3, polish=polish, starts=1)
    assert -3.01 < closed(SCALAR, result).poles().item().real < -3
    assert result.value == pytest.approx(np.sqrt(17 / 6), rel=1e-3)


def test_min_decay_in_discrete_time_is_a_rate_too():
    system = SCALAR.sample(0.1)
    result = quickly(plant_of(system), "h2", min_decay=3, starts=1)
    assert 0.999 * np.exp(-0.3) < abs(closed(system, result).poles().item()) < np.exp(-0.3)


@pytest.mark.parametrize("objective", ["stabilize", "abscissa", "hinf"])
def test_min_decay_holds_for_the_controllers_states(objective):
    system = mixed_sensitivity(1 / (s * (s + 1)), ct.tf(1, 1))
    result = quickly(plant_of(system), objective, order=1, min_decay=1.5, bounds=(-99, 99))
    assert closed(system, result).poles().real.max() < -1.5


@pytest.mark.parametrize(("pole", "dt"), [(-2.0, 0.0), (np.exp(-0.2), 0.1)])
def test_a_slow_mode_out_of_reach_rules_out_only_a_faster_decay(pole, dt):
    plant = Plant(np.diag([pole, 3.0]), [0, 1], dt=dt)
    result = design(plant, min_decay=2.001)
    assert result.status == "infeasible" and f"reach its mode at {pole:.6g}" in result.message
    assert design(plant, min_decay=1.99).status == "feasible"


def test_the_referee_refuses_what_breaks_a_requirement():
    def passes(gain, **requirements):
        referee = Referee([with_controller_states(Plant(-1, 1), 1)], "abscissa", **requirements)
        return referee.verdict(np.array(gain, dtype=float), UNLIMITED).gain is not None

    assert passes([[-1, 0], [0, -3]], min_decay=1.999) and not passes(
        [[-1, 0], [0, -3]], min_decay=2
    )
    assert passes([[-3, -1], [1, 0]]) and not passes([[-3, -1], [1, 0]], stable_states=1)
    assert passes([[-3, -1], [1, -1e-9]], stable_states=1)


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_a_stable_controller_where_the_best_one_is_not(dt, monkeypatch):
    monkeypatch.setattr(restarts, "_MOST_STARTS", 2)
    # Doyle and Stein's plant, whose LQG controller is unstable.
    A, B = [[0, 1], [-3, -4]], [[35, 0, 0], [-61, 0, 1]]
    system = ct.ss(A, B, [[52.915, 8.944], [0, 0], [2, 1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    system = system.sample(dt / 10) if dt else system
    free, stable = (
        design(plant_of(system), "h2", order=2, time_limit=None, stable_controller=flag)
        for flag in (False, True)
    )
    growth = (lambda poles: np.abs(poles) - 1) if dt else np.real
    assert growth(free.controller.poles()).max() > 0 > growth(stable.controller.poles()).max()
    assert ct.norm(closed(system, stable), 2) == pytest.approx(stable.value, rel=1e-6)
    assert free.value < stable.value < 1.3 * free.value


def test_no_stable_controller_is_claimed_where_none_exists():
    # One real unstable pole between two real unstable zeros: Youla's parity test fails.
    system = (s - 1) / ((s - 2) * (s + 1))
    assert quickly(system, order=1, starts=30).gain is not None
    assert quickly(system, order=1, stable_controller=True, starts=3).gain is None


def test_h2_on_one_channel_under_a_bound_on_another():
    # The second w passes straight to the third z, so only a channel has a finite H2 norm.
    system = ct.ss(
        1, [[1, 2, 1]], [[1], [0], [1], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 0]]
    )
    plant = plant_of(system)
    assert design(plant, "h2").status == "infeasible"
    result = quickly(plant, "h2", channel=(0, [0, 1]), hinf_bound=1.5, bound_channel=(1, 2))
    # The bounded norm is 1 + 2/(−1 − k), so k ≤ −5.
    loop = closed(system, result)
    assert result.gain.item() == pytest.approx(-5, rel=1e-4) and 1.499 < peak(loop[2, 1]) <= 1.5
    assert ct.norm(loop[:2, 0], 2) == pytest.approx(result.value)


@pytest.mark.parametrize("polish", [True, False])
def test_one_gain_for_plants_with_different_feedthrough(polish):
    systems = [ct.ss(SCALAR.A, SCALAR.B, SCALAR.C, [[0, 0], [0, 1], [0, d]]) for d in (0.1, -0.1)]
    result = quickly(list(map(plant_of, systems)), "h2", bounds=(-4, 0), polish=polish)

    def worst(gain):
        return max(ct.norm(system.lft(ct.ss([], [], [], gain)), 2) for system in systems)

    assert result.value == pytest.approx(worst(result.gain)) and len(result.lyapunov) == 2
    assert result.value == pytest.approx(minimize_scalar(worst, bounds=(-4, -1.3)).fun, rel=2e-3)


def test_a_structure_on_a_plant_with_feedthrough():
    system = mixed_sensitivity((s + 4) / (s + 1) / 2, (s / 2 + 1) / (s + 0.1))
    result = quickly(plant_of(system), "hinf", structure=PI())
    assert (
        peak(closed(system, result)) == pytest.approx(result.value, rel=1e-3) and result.value < 1
    )


def test_h2_with_feedthrough_and_bounds_is_the_lqg_optimum():
    plant = Plant(1, 1, 1, B1=[[1, 0]], C1=[[1], [0]], D12=[[0], [1]], D21=[[0, 1]], D22=0.3)
    result = quickly(plant, "h2", order=1, bounds=(-50, 50))
    assert result.value == pytest.approx(np.sqrt(1 + 2**0.5 + (1 + 2**0.5) ** 3), rel=1e-3)


@pytest.mark.parametrize("measure", ["abscissa", "hinf", "h2"])
def test_gradients_through_the_feedthrough(measure):
    normal = np.random.default_rng(0).normal
    A, B, C, direct = (0.3 * normal(size=shape) for shape in ((3, 3), (3, 2), (3, 3), (3, 2)))
    plant = Plant(A, B, C, B1=np.eye(3), C1=np.eye(3), D22=3 * direct, dt=1)
    gain, way = 0.2 * normal(size=(2, 2, 3))
    above, below = (checked_value(plant, gain + h * way, measure) for h in (1e-4, -1e-4))
    slope = Gradients(plant)(gain, measure)[1]
    assert np.sum(slope * way) == pytest.approx((above - below) / 2e-4, rel=1e-2)


def test_more_order_is_never_worse_and_full_order_is_optimal(monkeypatch):
    monkeypatch.setattr(restarts, "_MOST_STARTS", 1)
    system, values = mixed_sensitivity(), []
    for order in (1, 2, 4):
        result = design(plant_of(system), "hinf", order=order, time_limit=None)
        assert result.controller.nstates == order
        assert peak(closed(system, result)) == pytest.approx(result.value, rel=1e-3)
        values.append(result.value)
    assert 2.01 > values[0] > 1.42 > values[1] > 1.38 > values[2]


@pytest.mark.parametrize("objective", ["abscissa", "h2"])
def test_a_stop_at_a_lower_order_gives_a_controller_of_the_order_asked_for(objective):
    static, padded = (
        quickly(plant_of(SCALAR), objective, order=order, bounds=(-50, 50), starts=1)
        for order in (0, 3)
    )
    assert padded.gain.shape == (4, 4) and padded.value == pytest.approx(static.value, rel=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_decay": -1}, "`min_decay`"),
        ({"min_decay": np.inf}, "`min_decay`"),
        ({"stable_controller": "no"}, "`stable_controller`"),
        ({"channel": 0}, "pair"),
        ({"channel": (1, 0)}, "into w, from 0 to 0"),
        ({"channel": (0, [1, 1])}, "different indices into z"),
        ({"channel": (0, 0.5)}, "into z"),
        ({"channel": ([], 0)}, "into w"),
        ({"bound_channel": (0, 0)}, "goes with `hinf_bound`"),
        ({"objective": "abscissa", "channel": (0, 0)}, "goes with the objectives"),
    ],
)
def test_bad_requirements(options, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        design(plant_of(SCALAR), **{"objective": "h2"} | options)
