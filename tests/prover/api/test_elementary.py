"""Functions and horizons, as users meet them."""

import json
import math

import pytest
import sympy

from dcopt import InputError
from dcopt_bc import Certificate, Counterexample, Mode, System, Transition, prove, verify
from tests.builders import SAMPLES, system

x, y = sympy.symbols("x y")
PENDULUM = System(
    {x: y, y: -sympy.sin(x) - y}, initial=x**2 + y**2 <= 0.25, unsafe=abs(x) >= sympy.pi / 2
)


def reloaded(proof, folder):
    proof.save(folder / "proof.json")
    return type(proof).load(folder / "proof.json")


def test_the_pendulum_is_proved_as_it_was_written(tmp_path):
    result = prove(PENDULUM)
    assert result.verdict == "safe" and reloaded(result.certificate, tmp_path).check(PENDULUM)
    assert (
        "sin(x)"
        in json.loads((tmp_path / "proof.json").read_text())["problem"]["modes"]["main"]["flow"][
            "y"
        ]
    )
    assert not result.certificate.check(
        system("x: y, y: -tanh(x) - y", "x^2 + y^2 <= 0.25", "abs(x) >= pi/2")
    )
    invariant = result.invariant["main"]
    assert invariant.subs({x: 0.5, y: 0}) and not invariant.subs({x: 1.6, y: 0})
    result.plot(tmp_path / "pendulum.png")


@pytest.mark.parametrize(
    ("flow", "start", "horizon", "end"),
    [
        ("x: exp(-x)", 0, 3, math.log(4)),
        ("x: sqrt(x)", 1, 2, 4.0),
        ("x: 1/x", 1, 4, 3.0),
        ("x: cos(x)^2", 0, 2, math.atan(2)),
        ("x: x log(x)", 2, 1, 2**math.e),
        ("x: 1 + abs(x)", -1, 2, math.exp(2) / 2 - 1),
    ],
)
def test_both_sides_of_a_closed_form(flow, start, horizon, end, tmp_path):
    for share, verdict in ((1.01, "safe"), (0.99, "unsafe")):
        given = system(flow, f"x == {start}", f"x >= {share * end:.5f}", horizon=horizon)
        result = prove(given)
        assert result.verdict == verdict
        assert reloaded(result.certificate or result.counterexample, tmp_path).check(given)
    assert result.counterexample.time <= horizon
    result.plot(tmp_path / "run.png")


def test_a_horizon_is_part_of_the_claim(tmp_path):
    short, long = (system("x: 1", "x == 0", "x >= 3", horizon=t) for t in (2, 4))
    proof, run = prove(short).certificate, prove(long).counterexample
    assert "up to t = 2" in proof.check(short).message and not proof.check(long)
    run.save(path := tmp_path / "run.json")
    path.write_text(path.read_text().replace('"horizon": "4"', '"horizon": "2.9"'))
    assert "horizon" in Counterexample.load(path).check().message


def test_a_funnel_is_a_barrier_that_changes_with_time():
    given = system("x: x", "0 <= x <= 1", "x >= 4", horizon=1, degree=2)
    result = prove(given)
    [time] = result.invariant["main"].free_symbols - {x}
    assert result.verdict == "safe" and result.invariant["main"].subs({x: math.e, time: 1})


@pytest.mark.parametrize(
    ("term", "name"), [("sqrt(x)", "sqrt(x)"), ("log(x)", "log(x)"), ("1/x", "1/x"), ("x/x", "1/x")]
)
def test_a_term_that_a_run_makes_undefined_is_named(term, name):
    result = prove(system(f"x: -1, y: {term}", "x == 1 and y == 0", "x >= 2"), time_limit=1.5)
    assert result.verdict == "unknown" and name in result.message.split("\n")[1]


def test_a_pole_that_no_run_meets_is_no_obstacle():
    assert prove(system("x: 1/x - 1", "0.5 <= x <= 2", "x >= 3")).verdict == "safe"


def test_a_users_own_name_keeps_its_meaning():
    given = System({"sin": "-pi"}, initial="sin == 0", unsafe="sin > 0", constants={"pi": -1})
    assert prove(given).verdict == "unsafe"


def test_definitions_use_earlier_ones():
    named = {"u": "max(-1, min(1, -2 x))", "push": "u + 0.5"}
    given = System({"x": "push"}, initial="x == 0", unsafe="x >= 0.3", definitions=named)
    assert prove(given).verdict == "safe"
    with pytest.raises(InputError, match="`u` is not a known name"):
        System(
            {"x": "push"},
            initial="x == 0",
            unsafe="x >= 1",
            definitions=dict(reversed(named.items())),
        )


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"flow": {"x": "log(0)"}}, "not defined"),
        ({"flow": {"x": "sqrt(-1)"}}, "not defined"),
        ({"flow": {"x": "1/sin(pi)"}}, "not defined"),
        ({"flow": {"x": "sin x"}}, "in brackets"),
        ({"flow": {"x": "max(x)"}}, "two or more"),
        ({"flow": {"x": "e^x"}}, "exp"),
        ({"horizon": -1}, "from 0 up"),
        ({"horizon": "x"}, "cannot depend"),
    ],
)
def test_mistakes_are_named(parts, cause):
    with pytest.raises(InputError, match=cause):
        System(**{"flow": {"x": "1"}, "initial": "x == 0", "unsafe": "x > 1"} | parts)


def test_a_run_jumps_through_a_function(tmp_path):
    mode = Mode({"x": "cos(x)"}, initial="x == 0", unsafe="x <= -2", domain="sin(x) <= 0.5")
    jump = Transition("a", "a", "sin(x) >= 0.5", {"x": "-exp(2 x)"})
    run = reloaded(prove(System(modes={"a": mode}, transitions=[jump])).counterexample, tmp_path)
    assert run.proved and run.jumps[0].time == pytest.approx(math.atanh(0.5))


def test_a_run_with_a_disturbance_inside_and_beside_a_function():
    """At best x′ = 2·exp(−x) + sin 1, so that exp(x) + 2/s grows at the rate s = sin 1."""
    rate, signals = math.sin(1), {"d": (0, 2), "w": (0, 1)}
    end = math.log((1 + 2 / rate) * math.exp(rate) - 2 / rate)
    for share, verdict in ((1.05, "safe"), (0.98, "unsafe")):
        unsafe = f"x >= {share * end:.5f}"
        given = system("x: d exp(-x) + sin(w)", "x == 0", unsafe, disturbances=signals, horizon=1)
        result = prove(given, time_limit=20)
        assert result.verdict == verdict
    assert result.counterexample.final_state["x"] <= end + 1e-9


def test_verify_proves_and_refutes_barriers():
    assert verify(PENDULUM, "x^2 + x y/2 + y^2 - 1").certificate.check(PENDULUM)
    assert verify(PENDULUM, "x^2 + y^2 - 0.2").violation.condition == "initial"
    point = verify(PENDULUM, "x^2 + y^2/9 - 1").violation.point
    assert (
        2 * point["x"] * point["y"] - 2 * point["y"] / 9 * (math.sin(point["x"]) + point["y"]) > 0
    )


def test_verify_takes_an_energy_with_functions():
    swing = system("x: y, y: -sin(x)", "x == 0 and abs(y) <= 1", "y >= 1.5")
    assert verify(swing, "y^2/2 - cos(x)").certificate.check(swing)


def test_the_sample_run_still_checks():
    assert json.loads((SAMPLES / "counterexample-v2.json").read_text())["version"] == 2
    assert Counterexample.load(SAMPLES / "counterexample-v2.json").proved


def test_a_plain_proof_is_still_written_as_version_1(tmp_path):
    prove("arch3").certificate.save(path := tmp_path / "proof.json")
    assert json.loads(path.read_text())["version"] == 1 and Certificate.load(path).check("arch3")
