import math

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from dcopt import InputError
from dcopt_bc import Certificate, System, region
from tests.builders import ROOT

BASIN = ROOT / "dcopt_bc/examples/basin.toml"
ORIGIN = {"equilibrium": {"x": 0, "y": 0}}


@pytest.mark.parametrize("method", ["auto", "alternation"])
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-3, 5), (1e3, -2e4)])
def test_the_cubics_basin_is_nearly_filled_in_any_unit(unit, shift, method):
    y = f"((x - {shift})/{unit})"
    parts = {"domain": f"-2 <= {y} <= 2", "equilibrium": {"x": shift}}
    result = region(System({"x": f"{y}^3 - {y}"}, **parts), degree=2, method=method)
    assert 1.9 < result.volume / unit < 2.01 and result.region.subs("x", shift)
    assert not any(result.region.subs("x", sympy.nsimplify(shift + s * unit)) for s in (-1, 1))


def test_the_disc_inside_a_cycle_is_nearly_filled_without_a_domain():
    flow = {"x": "x*(x^2 + y^2 - 1) - y", "y": "y*(x^2 + y^2 - 1) + x"}
    assert 0.95 * math.pi < region(System(flow, **ORIGIN), degree=2).volume < 1.02 * math.pi


def test_runs_from_the_region_come_to_rest_in_scipy(tmp_path):
    volumes = []
    result = region(BASIN, degree=4, callback=lambda best: volumes.append(best.volume))
    inside = sympy.lambdify(sympy.symbols("x v"), result.region)
    points = np.random.default_rng(0).uniform(-2.5, 2.5, (4000, 2))
    starts = points[[bool(inside(*point)) for point in points]]
    assert volumes == sorted(volumes) and result.volume == pytest.approx(
        25 * len(starts) / 4000, 0.06
    )

    def flow(_, state):
        x, v = state.reshape(2, -1)
        return np.r_[v, -x + 0.5 * x**3 - 0.6 * v]

    run = solve_ivp(flow, (0, 80), starts.T.ravel(), rtol=1e-8, atol=1e-10)
    assert np.abs(run.y).max() <= 2.5 and np.abs(run.y[:, -1]).max() < 1e-3
    result.certificate.save(path := tmp_path / "proof.json")
    assert "tend to the equilibrium" in Certificate.load(path).check(BASIN).message


def test_an_invariant_set_keeps_off_the_unsafe_one_under_disturbances():
    # From x ≤ 0.7 no run reaches 0.7, and all of −1 ≤ x < 0.7 is safe.
    parts = {"domain": "-1 <= x <= 1", "unsafe": "x >= 0.7", "disturbances": {"d": (-0.3, 0.3)}}
    result = region(System({"x": "d - x"}, **parts), degree=2)
    assert 1.6 < result.volume < 1.71 and not result.region.subs("x", sympy.Rational(7, 10))


def test_a_map_and_an_equilibrium_without_a_linear_part():
    squared = System(update={"x": "x^2"}, domain="-2 <= x <= 2", equilibrium={"x": 0})
    assert 1.8 < region(squared, degree=2).volume < 2.01
    slow = System({"x": "-x^3", "y": "-y"}, domain=["-1 <= x <= 1", "-1 <= y <= 1"], **ORIGIN)
    assert region(slow).volume == pytest.approx(4, 0.02)


def test_a_region_that_the_search_cut_off_says_so():
    result = region(System({"x": "-x"}, equilibrium={"x": 0}))
    assert result.verdict == "safe" and "kept to a box" in result.warnings[0]


@pytest.mark.parametrize(
    "flow", [{"x": "x", "y": "-y"}, {"x": "y", "y": "-x"}], ids=["saddle", "centre"]
)
def test_an_equilibrium_that_does_not_attract_has_no_region(flow):
    result = region(System(flow, domain="x^2 + y^2 <= 1", **ORIGIN))
    assert (result.verdict, result.region, result.volume) == ("unknown", None, None)
    assert "every step" not in result.message


def test_ctrl_c_returns_the_region_so_far():
    def interrupt(_):
        raise KeyboardInterrupt

    result = region(BASIN, callback=interrupt)
    assert result.volume > 0 and result.certificate.check(BASIN) and "interrupted" in result.message


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="alternation"):
        region(BASIN, method="paper")
