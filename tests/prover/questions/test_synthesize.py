from itertools import product

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from dcopt import InputError
from dcopt_bc import Certificate, System, prove, synthesize
from dcopt_bc.algebra.monomials import up_to
from dcopt_bc.geometry.frame import Frame
from dcopt_bc.questions.shortening import shortened
from tests.builders import ROOT

CART = ROOT / "dcopt_bc/examples/cart.toml"


def test_the_cart_keeps_off_the_wall_within_its_force_in_scipys_runs(tmp_path):
    result = synthesize(CART)
    force = sympy.lambdify(sympy.symbols("x v"), law := result.controller["force"])
    assert result.verdict == "safe" and all(
        len(f"{float(c):g}") <= 7 for c in law.atoms(sympy.Number)
    )
    for *start, wind in product((-3, -2), (0, 1.2), (-0.1, 0.1)):
        run = solve_ivp(
            lambda _, s, w: [s[1], force(*s) + w], (0, 60), start, args=[wind], max_step=0.1
        )
        assert (np.abs(run.y[0] + 3) < 3).all() and np.abs(force(*run.y)).max() <= 1
    result.certificate.save(proof := tmp_path / "proof.json")
    result.save_closed_loop(closed := tmp_path / "closed.toml")
    assert "under force =" in Certificate.load(proof).check(CART).message
    assert prove(closed).certificate.check(result.closed_loop)


@pytest.mark.parametrize(("unit", "pace"), [(1e-3, 50), (1e3, 0.01)])
def test_units_do_not_matter(unit, pace):
    sets = {"initial": f"(x - 5*{unit})^2 <= {unit}^2", "unsafe": f"(x - 5*{unit})^2 >= 4*{unit}^2"}
    flow = {"x": f"{pace}*(x - 5*{unit} + u*{unit}/100)"}
    law = synthesize(System(flow, inputs={"u": (-150, 150)}, **sets)).controller["u"]
    assert 100 < law.subs("x", 4 * unit) <= 150 and -150 <= law.subs("x", 6 * unit) < -100


def test_a_map_is_kept_in_its_domain():
    sets = {"initial": "x^2 <= 1", "unsafe": "x <= -3", "domain": "x <= 1.5"}
    result = synthesize(System(update={"x": "2*x + 0.2*x^2 + u"}, inputs={"u": (-3, 3)}, **sets))
    law, x = sympy.lambdify(sympy.Symbol("x"), result.controller["u"]), np.linspace(-1, 1, 50)
    for _ in range(100):
        assert (x > -3).all() and (x <= 1.5).all() and (np.abs(law(x)) <= 3).all()
        x = 2 * x + 0.2 * x**2 + law(x)
    assert result.domain_is_proved


def test_a_flow_with_a_function_gets_a_controller():
    sets = {"initial": "x^2 + v^2 <= 0.04", "unsafe": "x^2 >= 1"}
    pendulum = System({"x": "v", "v": "sin(x) + u"}, inputs={"u": (-3, 3)}, **sets)
    result = synthesize(pendulum)
    assert result.certificate.check(pendulum) and result.controller["u"].diff("x") < -1


@pytest.mark.parametrize(
    "sets",
    [
        {"unsafe": "x >= 2", "inputs": {"u": (-0.9, 0.9)}},
        {"unsafe": "x >= 5", "inputs": {"u": (-0.9, 0.9)}, "domain": "x <= 3"},
    ],
    ids=["too weak", "only by leaving the domain"],
)
def test_no_controller_is_claimed_where_none_exists(sets):
    result = synthesize(System({"x": "x + u"}, initial="0 <= x <= 1", **sets), time_limit=2)
    assert (result.verdict, result.controller, result.certificate) == ("unknown", None, None)
    assert "simulated" in result.message
    with pytest.raises(InputError, match="no controller"):
        result.save_closed_loop("never.toml")


@given(st.integers(0, 10**6))
def test_short_coefficients_move_a_polynomial_by_no_more_than_their_slack(seed):
    random = np.random.default_rng(seed)
    frame = Frame.around(random.normal(0, 100, 2), 10 ** random.uniform(-2, 2, 2))
    basis, values = list(map(frame.monomial, up_to(range(2), 3))), random.standard_normal(10)
    short = shortened(basis, values, np.full(10, 1e-3))
    found = frame.evaluator([frame.to_unit(q) for q in (short, *basis)])(
        random.uniform(-1, 1, (20, 2))
    )
    assert np.abs(found[:, 0] - found[:, 1:] @ values).max() <= 1e-2
