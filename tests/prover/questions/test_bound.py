import math

import numpy as np
import pytest
from scipy import stats

from dcopt import InputError
from dcopt_bc import Certificate, System, bound
from tests.builders import ROOT

ROOM = ROOT / "dcopt_bc/examples/noisy-room.toml"


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_gamblers_ruin_is_bounded_tightly_in_any_unit(unit):
    sets = {"initial": f"x == {unit}", "unsafe": f"x >= 4*{unit}", "domain": "x >= 0"}
    result = bound(System({"x": "0"}, diffusion={"x": unit}, **sets), degree=4)
    assert result.verdict == "bounded" and 0.25 <= result.probability <= 0.26
    assert result.estimate["value"] == pytest.approx(0.25, abs=0.06)


def test_a_bound_with_a_horizon_is_above_the_reflection_principle():
    sets = {"initial": "x == 0", "unsafe": "x >= 2", "horizon": 1}
    result, truth = (
        bound(System({"x": "0"}, diffusion={"x": 1}, **sets), degree=8),
        math.erfc(2**0.5),
    )
    assert truth <= result.probability <= 2.5 * truth
    assert result.estimate["value"] == pytest.approx(truth, abs=0.015)


def test_two_processes_are_not_taken_for_one():
    # With one process x − y stays 0. With two it is a Brownian motion of variance 2.
    sets = {"initial": "x == 0 and y == 0", "unsafe": "(x - y)^2 >= 4", "horizon": 1}
    same, apart = (
        bound(System({"x": "0", "y": "0"}, diffusion=rows, **sets), degree=2).probability
        for rows in ({"x": [1, 0], "y": [1, 0]}, {"x": [1, 0], "y": [0, 1]})
    )
    assert same < 1e-3 and math.erfc(1) <= apart <= 0.51


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ({"normal": (0.2, 0.4)}, stats.norm(0.2, 0.4).sf(1)),
        ({"uniform": (-1, 1.2)}, 0.2 / 2.2),
        ({"exponential": 3}, math.exp(-3)),
    ],
)
def test_one_step_of_each_law_is_bounded_and_estimated(law, truth):
    sets = {"initial": "x == 0", "unsafe": "x >= 1", "horizon": 1}
    result = bound(System(update={"x": "x + w"}, noise={"w": law}, **sets), degree=6)
    assert truth <= result.probability <= 0.35
    assert result.estimate["value"] == pytest.approx(truth, abs=0.01)


def test_bounds_fall_and_stay_above_a_simulation_of_our_own(tmp_path):
    random, rooms, hit = np.random.default_rng(0), np.full(200_000, 20.5), False
    for _ in range(30):
        rooms = rooms + 0.2 * (20 - rooms) + random.normal(0, 0.45, rooms.size)
        hit |= np.abs(rooms - 20) >= 3
    seen = []
    result = bound(ROOM, degree=8, callback=lambda best: seen.append(best.probability))
    assert seen == sorted(set(seen), reverse=True) and seen[-1] == result.probability
    assert hit.mean() < result.probability < 0.05 and "no proof" in str(result)
    result.certificate.save(path := tmp_path / "proof.json")
    answer = Certificate.load(path).check(ROOM)
    assert answer and "at most" in answer.message


def test_a_wanted_bound_ends_the_search_or_leaves_unknown():
    met, missed = bound(ROOM, at_most=0.5), bound(ROOM, at_most=1e-4, degree=4)
    assert met.verdict == "bounded" and 0.02 < met.probability <= 0.5
    assert missed.verdict == "unknown" and missed.certificate.check() and missed.probability < 1


def test_an_unsafe_start_has_only_the_bound_1():
    noise = {"w": {"normal": (0, 1)}}
    result = bound(System(update={"x": "w"}, noise=noise, initial="x == 2", unsafe="x >= 1"))
    assert result.probability == 1 == result.estimate["value"] and "below 1" in result.warnings[0]


def test_ctrl_c_returns_the_best_bound_so_far():
    def interrupt(best):
        if best.probability < 1:
            raise KeyboardInterrupt

    result = bound(ROOM, callback=interrupt)
    assert result.probability < 1 and result.certificate.check() and "interrupted" in result.message


@pytest.mark.parametrize("at_most", [-0.1, 2, float("nan"), "small"])
def test_a_wanted_bound_must_be_a_probability(at_most):
    with pytest.raises(InputError, match="at_most"):
        bound(ROOM, at_most=at_most)
