"""The vector comparison rule and the proof of a domain, on trial with Z3 for the cells."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from dcopt_bc import Mode, System, Transition, prove
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel.argument import Case, Claim, Term, VectorComparison
from dcopt_bc.kernel.automaton import Atom
from dcopt_bc.kernel.reading.reader import state_parser
from tests.builders import system


@pytest.fixture(scope="module")
def accepts(is_accepted):
    def decide(problem, members, rows, relation=">=", fence=()):
        automaton = automaton_of(problem)

        def read(text):
            return state_parser(automaton).polynomial(text, "claim")

        first, *others = map(read, members)
        terms = tuple(tuple(Term(read(w), tuple(own)) for w, *own in row) for row in rows)
        rule = VectorComparison(tuple(others), terms)
        case = Case(((0, 0),), ({0: Claim(Atom(first, relation), rule, tuple(map(read, fence)))},))
        return is_accepted(automaton, case)

    return decide


EXCHANGE = [[("-1", 0), ("1", 1)], [("1", 0), ("-1", 1)]]


def exchange(initial="x >= 0 and y >= 0"):
    return system("x: y - x, y: x - y", initial, "x < 0")


def test_two_signs_keep_each_other(accepts):
    assert accepts(exchange(), "xy", EXCHANGE)


@settings(max_examples=25)
@given(st.lists(st.integers(-2, 2), min_size=4, max_size=4))
def test_a_linear_flow_is_accepted_exactly_if_its_exponential_is_positive(accepts, entries):
    a, b, c, d = entries
    problem = system(f"x: ({a})*x + ({b})*y, y: ({c})*x + ({d})*y", "x >= 0 and y >= 0", "x < 0")
    rows = [[(str(a), 0), (str(b), 1)], [(str(c), 0), (str(d), 1)]]
    assert accepts(problem, "xy", rows) == (expm(0.01 * np.reshape(entries, (2, 2))).min() > -1e-12)


@pytest.mark.parametrize("row", [[("-1", 1)], [("1", 1)], [("-y",)], [], [("-1", 1, 0)]])
def test_no_row_keeps_a_rotation_in_a_quadrant(accepts, row):
    assert not accepts(system("x: -y, y: x", "x >= 0 and y >= 0", "x < 0"), "xy", [row, [("1", 0)]])


def test_a_weight_may_not_change_its_sign(accepts):
    problem = system("x: z*y, y: x, z: -1", "x >= 0 and y >= 0 and z == 1", "x < 0")
    assert not accepts(problem, "xy", [[("z", 1)], [("1", 0)]])


def test_a_companion_must_hold_at_the_start(accepts):
    assert not accepts(exchange("x >= 0"), "xy", EXCHANGE)


def test_a_companion_must_survive_a_jump(accepts):
    mode = Mode({"x": "y - x", "y": "x - y"}, initial="x >= 0 and y >= 0", unsafe="x < 0")
    for reset, is_safe in (("2y", True), ("-y", False)):
        problem = System(
            modes={"m": mode}, transitions=[Transition("m", "m", "true", {"y": reset})]
        )
        assert accepts(problem, "xy", EXCHANGE) == is_safe


@pytest.mark.parametrize(
    "change",
    [
        {"rows": EXCHANGE[:1]},
        {"rows": [EXCHANGE[0], [("1", 2)]]},
        {"relation": ">"},
        {"relation": "=="},
        {"fence": ["1"]},
    ],
)
def test_a_malformed_claim_is_rejected(accepts, change):
    assert not accepts(exchange("x == 1 and y == 1"), "xy", **{"rows": EXCHANGE} | change)


@pytest.mark.parametrize(
    ("flow", "initial", "domain", "is_kept"),
    [
        ("x: -x", "x^2 <= 1", "-2 <= x <= 2", True),
        ("x: -x", "x == 1", "x > 0", True),
        ("x: -1", "x^2 <= 1", "-2 <= x <= 2", False),
        ("x: -x", "-5 <= x <= 1", "-2 <= x <= 2", False),
        ("x: -1", "x == 0", "x^2 <= 0", False),
        ("x: -1", "x == 0", "x == 0", False),
        ("x: -1", "x == 1", "x > 0", False),
        ("x: -1", "x == 1", "x > 0 or x < -1", False),
    ],
)
def test_a_domain_is_proved_only_if_no_run_leaves_it(flow, initial, domain, is_kept):
    result = prove(system(flow, initial, "x >= 1.5", domain=domain))
    assert result.verdict == "safe" and result.to_json()["domain_is_proved"] == is_kept
    assert any("assumed" in warning for warning in result.warnings) != is_kept


@pytest.mark.parametrize(("reset", "is_kept"), [("x/2", True), ("x - 9", False)])
def test_a_jump_must_land_in_the_domain(reset, is_kept):
    mode = Mode({"x": "-x"}, initial="x^2 <= 1", unsafe="x >= 1.5", domain="-2 <= x <= 2")
    jump = Transition("m", "m", "x >= 0", {"x": reset})
    assert prove(System(modes={"m": mode}, transitions=[jump])).domain_is_proved == is_kept


def test_a_disturbance_can_push_a_run_out():
    problem = system(
        "x: -x + d", "x == 0", "x >= 1.5", domain="-2 <= x <= 2", disturbances={"d": (-3, 1)}
    )
    result = prove(problem)
    assert result.verdict == "safe" and not result.domain_is_proved
