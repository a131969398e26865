from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcopt_bc import Mode, System, Transition, prove, verify


def filtered(edge, **more):
    """Its state tends to at most 1/(1 − 0.9) = 10, and is 10·(1 − 0.9ⁿ) after n steps."""
    parts = {"initial": "x == 0", "unsafe": f"x >= {edge}", "disturbances": {"d": (-1, 1)}}
    return System(update={"x": "0.9*x + d"}, **parts, **more)


@pytest.mark.parametrize(
    ("edge", "horizon", "verdict"),
    [(10.5, None, "safe"), (9.5, None, "unsafe"), (4.2, 5, "safe"), (4, 5, "unsafe")],
)
def test_a_filter_is_decided_as_its_closed_form_says(edge, horizon, verdict):
    result = prove(system := filtered(edge, horizon=horizon))
    assert result.verdict == verdict and (result.certificate or result.counterexample).check(system)


def test_a_counterexample_replays_in_fractions():
    run, x = prove(filtered(9.5)).counterexample, Fraction(0)
    for signal in run.disturbance:
        for _ in range(round(signal.end - signal.start)):
            x = Fraction(9, 10) * x + Fraction(signal.values["d"])
    assert x >= 9.5 and float(x) == pytest.approx(run.final_state["x"]) and run.time >= 29


@settings(max_examples=8)
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(1, 12))
def test_no_verdict_contradicts_the_iterates(a, b, edge):
    x, highest = Fraction(0), Fraction(0)
    for _ in range(6):
        highest = max(highest, x := Fraction(a, 10) * x * x + Fraction(b, 10))
    parts = {"initial": "x == 0", "unsafe": f"x > {edge}/10 + 1/1000", "horizon": 6}
    verdict = prove(System(update={"x": f"{a}/10*x^2 + {b}/10"}, **parts), time_limit=20).verdict
    assert verdict == ("unsafe" if highest > Fraction(edge, 10) + Fraction(1, 1000) else "safe")


def test_steps_leap_over_a_thin_unsafe_set():
    parts = {"update": {"x": "x + 1"}, "initial": "0 <= x <= 0.2", "horizon": 3}
    assert prove(System(unsafe="1.4 <= x <= 1.6", **parts)).verdict == "safe"
    assert prove(System(unsafe="2.1 <= x <= 2.6", **parts)).verdict == "unsafe"


@pytest.mark.parametrize(("edge", "verdict"), [(6, "safe"), (4.5, "unsafe")])
def test_modes_have_updates_of_their_own(edge, verdict):
    up = Mode(update={"x": "x + 1"}, initial="x == 0", unsafe=f"x >= {edge}", domain="x <= 5")
    down = Mode(update={"x": "x/2"}, unsafe=f"x >= {edge}")
    jumps = [Transition("up", "down", "x >= 4"), Transition("down", "up", "x <= 1")]
    assert prove(System(modes={"up": up, "down": down}, transitions=jumps)).verdict == verdict


def test_verify_takes_a_maps_barrier_and_finds_a_step_that_breaks_one():
    assert verify(filtered(11), "x^2 - 101").verdict == "safe"
    result = verify(filtered(11), "x^2 - 81")
    assert result.verdict == "unknown" and 8 < abs(result.violation.point["x"]) <= 9.001
