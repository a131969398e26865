"""Hints, invariants that need each other, variables that do not matter, and the words of `unknown`."""

import pytest
import sympy
from numpy import inf, isinf

from dcopt import InputError
from dcopt_bc import Mode, System, Transition, prove
from dcopt_bc.api.explanation import explanation
from dcopt_bc.api.system import automaton_of
from dcopt_bc.barriers.conditions import Flow
from dcopt_bc.barriers.synthesis import Closest
from dcopt_bc.geometry.intervals import box_of
from dcopt_bc.lemmas.influence import affecting_unsafe
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.search.attempts import Report
from tests.builders import cell, system


def test_robertsons_concentrations_stay_below_their_total():
    flow = "a: -0.04a + 10000b*c, b: 0.04a - 10000b*c - 30000000b^2, c: 30000000b^2"
    problem = system(flow, "a == 1 and b == 0 and c == 0", "c > 1")
    assert prove(problem).certificate.check(problem)


def test_a_binding_reaction_needs_a_product_of_members():
    problem = system("a: c - a*b, b: c - a*b, c: a*b - c", "a >= 0 and b >= 0 and c >= 0", "c < 0")
    assert prove(problem).certificate.check(problem)


def test_hints_are_proved_together_and_before_any_search():
    x, y = sympy.symbols("x y")
    problem = System(
        {x: y - x, y: x - y}, initial=[x <= 0, y <= 0], unsafe=x > 1, hints=[x <= 1, y <= 1]
    )
    result = prove(problem, progress=(attempts := []).append)
    assert attempts == ["parameters", "hints"]
    assert result.invariant["main"].subs({x: 1, y: 1}) and result.certificate.check(problem)


def test_hints_may_come_in_any_order(tmp_path):
    (path := tmp_path / "p.toml").write_text(
        'variables = "x y"\ninitial = "x >= 1 and y >= 2"\nunsafe = "x < 1"\n'
        'hints = ["x >= 1", "y^3 >= 8"]\nflow = {x = "y^3 - 8", y = "0"}'
    )
    assert prove(path, progress=(attempts := []).append).verdict == "safe"
    assert set(attempts) <= {"parameters", "hints"}


def test_a_false_hint_is_never_assumed():
    assert prove(system("x: 1", "x == 0", "x >= 2", hints="x <= 1")).verdict == "unsafe"


def test_unknown_names_the_hints_that_were_not_proved():
    hard = system(
        "x: -x",
        "x^2 <= 1",
        "x^2 >= 4",
        template="a - x^2",
        unknowns=["a"],
        hints=["x >= 5", "x <= 9"],
    )
    assert "hints that were not proved: x - 5 >= 0\n" in prove(hard, time_limit=1.5).message


@pytest.mark.parametrize("hint", ["z >= 0", "x +", "d >= 0"])
def test_a_bad_hint_is_refused_by_its_place(hint):
    with pytest.raises(InputError, match=r"hints\[1\]"):
        system("x: d", "x == 0", "x >= 1", disturbances={"d": (0, 1)}, hints=["x >= 0", hint])


def test_only_what_can_affect_the_unsafe_set_counts():
    flow = {"x": "y", "y": "-y", "watcher": "x^5", "timer": "1", "kick": "0"}
    modes = {"m": Mode(flow, initial="x == 0", unsafe="x >= 1")}
    jump = Transition("m", "m", "timer >= 1", {"y": "kick"})
    for jumps, expected in (([], {0, 1}), ([jump], {0, 1, 3, 4})):
        automaton = automaton_of(System(modes=modes, transitions=jumps))
        assert affecting_unsafe(automaton, Reachable.nothing(automaton).unsafe_pieces()) == expected


def test_many_bystanders_do_not_hide_a_proof():
    flow = {"x": "y", "y": "-x - y - x^3"} | {f"w{k}": f"x^2 + w{k}^3" for k in range(12)}
    invariant = prove(System(flow, initial="x^2 + y^2 <= 1", unsafe="x >= 2")).invariant["main"]
    assert {symbol.name for symbol in invariant.free_symbols} <= {"x", "y"}


@pytest.mark.parametrize(
    ("margin", "words"),
    [
        (0.005, "could not be made exact"),
        (-1e-9, "no margin for rounding"),
        (-0.1, "margin at -0.1"),
    ],
)
def test_unknown_tells_a_shortfall_from_a_failed_rounding(margin, words):
    assert words in explanation(Report(closest=Closest(margin, Flow, "a barrier")), "", False, [])


def test_an_attempt_that_waits_for_more_work_is_not_called_too_large():
    waiting = Report().plus(Report(put_off=("a barrier",)))
    assert (
        "not yet tried: a barrier" in (text := explanation(waiting, "", False, []))
        and "large" not in text
    )
    assert "not yet" not in explanation(waiting.plus(Report(("a barrier",))), "", False, [])


def test_a_variable_that_stands_for_a_reciprocal_keeps_its_law():
    # Kepler's problem with r = 1/√(x² + y²). This orbit's farthest point is at 1.21/0.79 = 1.53.
    flow = "x: u, y: v, u: -x*r^3, v: -y*r^3, r: -r^3*(x*u + y*v)"
    problem = system(flow, "x == 1 and y == 0 and u == 0 and v == 1.1 and r == 1", "x^2 + y^2 >= 9")
    assert prove(problem).certificate.check(problem)


def test_a_set_of_high_degree_is_framed_by_its_roots():
    low, high = box_of(cell("(x - 9)^2 + (y - 20)^20 <= 4"), 3)
    assert low.tolist() == pytest.approx([7, 20 - 4**0.05, -inf])
    assert high.tolist() == pytest.approx([11, 20 + 4**0.05, inf])
    assert isinf(box_of(cell("x^4 + y^3 <= 1 and x^4 - z^4 <= 1"), 3)).all()
