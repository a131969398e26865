import pickle

import pytest
import sympy

import dcopt
from dcopt_bc import Mode, System, Transition, prove, verify
from dcopt_bc.kernel.smt import Z3
from tests.builders import ROOT, cell, system


def test_the_papers_barrier_with_its_decimals():
    result = verify("overview", "-0.00363421*x2")
    assert (
        result.verdict == "safe"
        and result.certificate.check("overview")
        and not result.certificate.uses_smt
    )


@pytest.mark.parametrize(
    ("barrier", "condition", "fails"),
    [
        ("1.5 - x2", "initial", lambda x1, x2: x1**2 + (x2 - 2) ** 2 <= 1 and x2 < 1.5),
        ("-x2 - 2", "unsafe", lambda x1, x2: -2 <= x2 <= -1),
        ("1e-7 - x2", "flow", lambda x1, x2: x2 == 1e-7 and x1 * x2 + 0.1 < 0),
    ],
)
def test_a_false_barrier_gets_a_point_where_it_fails(barrier, condition, fails):
    result = verify("overview", barrier)
    assert (result.verdict, result.violation.condition) == ("unknown", condition) and fails(
        **result.violation.point
    )


def test_a_square_fails_at_its_second_derivative():
    violation = verify(system("x: 1", "x == 0", "x >= 1"), "x^2").violation
    assert (violation.condition, violation.point) == ("flow", {"x": 0})


def test_an_open_sublevel_set_is_tried_too():
    assert verify(system("x: -x", "x > 0", "x <= 0"), "-x").invariant == {
        "main": sympy.Symbol("x") > 0
    }


def test_a_barrier_for_each_mode():
    modes = {
        "a": Mode({"x": 1}, initial="x == 0", domain="x <= 1"),
        "b": Mode({"x": "-x"}, unsafe="x >= 3"),
    }
    hybrid = System(modes=modes, transitions=[Transition("a", "b", "x >= 1", {"x": "2x"})])
    assert verify(hybrid, {"a": "-1", "b": "x - 2"}).verdict == "safe"
    assert verify(hybrid, {"a": "-1", "b": "x - 1.9"}).violation.condition == "jump"
    with pytest.raises(dcopt.InputError, match="lacks `b`"):
        verify(hybrid, {"a": "x"})


def test_a_proof_that_needs_z3_says_so_and_is_checked_again():
    # Motzkin's polynomial is nonnegative, and no sum of squares.
    motzkin = system("x: 0, y: 0, z: x^4*y^2 + x^2*y^4 - 3x^2*y^2 + 1", "z >= 0", "z < 0")
    result = verify(motzkin, "-z", time_limit=20)
    assert result.verdict == "safe" and result.certificate.uses_smt == ("Z3" in result.message)
    assert result.certificate.check(motzkin)


def test_z3_is_stopped_and_restarted():
    hard = cell(
        " and ".join(
            f"(x^{7 - k}*y^{k + 2} - {k}z^5*x + y*z^{k} - 3)^3 == {k + 2}x*y^4*z + {k}"
            for k in range(1, 4)
        )
    )
    with Z3() as z3:
        assert z3.decide(hard, 0.01).empty is None
        assert z3.decide(cell("x^2 < 0"), 30).empty
        assert float(z3.decide(cell("x^2 == 2 and x > 0"), 30).point[0]) == pytest.approx(2**0.5)


x, y = sympy.symbols("x y")


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"initial": x == 0}, "Eq"),
        ({"unsafe": x != 0}, "Ne"),
        ({"flow": {x: sympy.gamma(x)}}, "not a known function"),
        ({"flow": {x: sympy.EulerGamma}}, "not rational"),
        ({"flow": {x: y}}, "`y` is not a known name"),
        ({"flow": [x]}, "needs `flow`"),
        ({"unsafe": None}, "lacks `unsafe`"),
    ],
)
def test_mistakes_in_sympy(parts, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        System(**{"flow": {x: -x}, "initial": x <= 0, "unsafe": x >= 1} | parts)


def test_sympy_and_text_mean_the_same():
    symbolic = System(
        {x: -0.1 * x + y / 3, y: -(y**3)}, initial=sympy.Eq(x, 0) & (y**2 <= 1), unsafe=~(x < 5)
    )
    assert prove(symbolic).certificate.check(
        system("x: y/3 - x/10, y: -y^3", "x == 0 and y^2 <= 1", "x >= 5")
    )


def test_results_can_be_pickled():
    result = pickle.loads(pickle.dumps(prove(ROOT / "examples/thermostat.toml")))
    assert result.certificate.check(result.system)


def test_names_stay_text_in_latex():
    modes = {
        r"$\input{secret}%": Mode({"a_b_c": "-a_b_c"}, initial="a_b_c == 0", unsafe="a_b_c > 1"),
        "or": Mode({"a_b_c": 0}),
    }
    latex = prove(System(modes=modes))._repr_latex_()
    assert (
        latex.count("$") == 2
        and r"\input" not in latex
        and "%" not in latex
        and r"\mathit{a\_b\_c}" in latex
    )
