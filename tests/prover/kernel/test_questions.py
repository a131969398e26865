"""The rules for maps, chances, controllers and regions, on trial. Z3 decides their cells."""

import json
from dataclasses import replace

import pytest
import sympy
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dcopt import InputError
from dcopt_bc import Certificate, Counterexample, System
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel.argument import (
    Argument,
    Basin,
    Case,
    Chance,
    Claim,
    Comparison,
    LieOrder,
    Rejected,
)
from dcopt_bc.kernel.automaton import Atom
from dcopt_bc.kernel.check import check_argument
from dcopt_bc.kernel.elementary.ranges import Interval
from dcopt_bc.kernel.obligations import obligations
from dcopt_bc.kernel.questions.basin import basin_obligations
from dcopt_bc.kernel.questions.chance import chance_obligations, expected_change, moment
from dcopt_bc.kernel.questions.control import closed_loop
from dcopt_bc.kernel.reading.reader import state_parser
from dcopt_bc.kernel.runs.check import check_run
from dcopt_bc.kernel.runs.run import Flow, Jump, Run, Start, Update
from dcopt_bc.kernel.smt import Z3
from tests.builders import SAMPLES


def problem_of(**parts):
    problem = automaton_of(System(**parts))
    return problem, lambda text: state_parser(problem).polynomial(text, "test")


@pytest.fixture(scope="module")
def fault():
    """The checker's reason against the argument that `made` gives, or "" for none."""

    def reason(made):
        try:
            check_argument(made(), lambda cell: z3.decide(cell, 30).empty)
        except Rejected as rejection:
            return str(rejection)
        return ""

    with Z3() as z3:
        yield reason


def claimed(problem, claim):
    cells = chance_obligations if isinstance(claim, Chance) else basin_obligations
    return lambda: Argument(problem, sides=dict.fromkeys(dict(cells(problem, claim))), claim=claim)


def chance(parts, probability, barriers, times=(0,)):
    problem, read = problem_of(**parts)
    claim = Chance(fmpq(probability), tuple(map(fmpq, times)), tuple(map(read, barriers)))
    return claimed(problem, claim)


def basin(parts, polynomial, *attraction, box=None):
    problem, read = problem_of(**parts)
    return claimed(problem, Basin(read(polynomial), box or {}, tuple(map(read, attraction))))


@pytest.mark.parametrize(
    ("update", "invariant", "more", "is_true"),
    [
        ("x/2", "1 - x^2", {}, True),
        # It holds where p = 0, which is enough for a flow. But a step from 0 leaps over the edge.
        ("3 - 3*x^2", "1 - x^2", {}, False),
        ("x/2 + d", "1 - x^2", {"disturbances": {"d": (-0.5, 0.5)}}, True),
        ("x/2 + d", "1 - x^2", {"disturbances": {"d": (-0.5, 0.51)}}, False),
        # A run that leaves the domain has ended, even if the next step would come back.
        ("x + 1", "1 - x", {"domain": "x <= 1 or x >= 2.5"}, True),
        ("x + 1", "1 - x", {"domain": "x <= 1 or x >= 2"}, False),
    ],
)
@pytest.mark.parametrize("rule", ["comparison", "lie"])
def test_a_map_keeps_only_what_each_step_keeps(is_accepted, update, invariant, more, is_true, rule):
    problem, read = problem_of(update={"x": update}, initial="x == 0", unsafe="x >= 2", **more)
    own = Comparison(read("0")) if rule == "comparison" else LieOrder(1, (read("0"), read("0")))
    case = Case(((0, 0),), ({0: Claim(Atom(read(invariant), ">="), own)},))
    is_allowed = rule == "comparison" or "disturbances" not in more
    assert is_accepted(problem, case) == (is_true and is_allowed)


@pytest.mark.parametrize(
    ("moves", "more", "cause"),
    [
        ([Update((fmpq(1),))] * 2, {}, None),
        ([Update((fmpq(1),))], {}, "unsafe set"),
        ([Update((fmpq(4),))], {}, "within its bounds"),
        ([Update()] * 9, {}, "within its bounds"),
        ([Flow(fmpq(5), (fmpq(1),))], {}, "a map has no flow"),
        ([Jump(0)] * 3, {}, "no such transition"),
        ([Update((fmpq(1),))] * 2, {"horizon": 1}, "horizon"),
        ([Update((fmpq(1),))] * 2, {"domain": "x <= 0.5 or x >= 2"}, "domain"),
    ],
)
def test_the_run_of_a_map_is_followed_step_by_step(moves, more, cause):
    parts = {"initial": "x == 0", "unsafe": "x >= 3", "disturbances": {"d": (0, 1)}}
    problem, _ = problem_of(update={"x": "2*x + d"}, **parts, **more)
    run = Run(problem, Start(0, (fmpq(0),)), tuple(moves))
    if cause is None:
        assert [(m.time, m.state) for m in check_run(run)] == [(0, [0]), (1, [1]), (2, [3])]
    else:
        with pytest.raises(Rejected, match=cause):
            check_run(run)


@given(st.integers(0, 8), st.integers(-20, 20), st.integers(1, 20))
def test_moments_are_scipys(order, first, spread):
    laws = {
        "normal": ((first / 10, spread / 10), stats.norm(first / 10, spread / 10)),
        "uniform": ((first / 10, (first + spread) / 10), stats.uniform(first / 10, spread / 10)),
        "exponential": (spread / 10, stats.expon(scale=10 / spread)),
    }
    for name, (parameters, law) in laws.items():
        parts = {"initial": "x == 0", "unsafe": "x >= 1", "noise": {"w": {name: parameters}}}
        [noise] = problem_of(update={"x": "w"}, **parts)[0].disturbances
        assert float(moment(noise, order)) == pytest.approx(law.moment(order), rel=1e-7, abs=1e-8)


def test_itos_term_has_the_products_of_one_process_only():
    x, y = sympy.symbols("x y")
    flow, spread = sympy.Matrix([y, -x]), sympy.Matrix([[x, 1], [2, y]])
    barrier = x**2 * y**2 + x * y
    bend = (spread.T * sympy.hessian(barrier, (x, y)) * spread).trace() / 2
    truth = (sympy.Matrix([barrier]).jacobian((x, y)) * flow)[0] + bend
    rows = dict(zip((x, y), spread.tolist(), strict=True))
    problem, read = problem_of(flow={x: y, y: -x}, diffusion=rows, initial="x == 0", unsafe="x > 1")
    assert expected_change(problem, read(str(barrier))) == read(str(truth))


START = {"initial": "x == 0", "unsafe": "x^2 >= 4"}
WALK = {"update": {"x": "x + w"}, "noise": {"w": {"normal": (0, 1)}}, **START}
BROWNIAN = {"flow": {"x": "0"}, "diffusion": {"x": "1"}, **START}
FAIR = ["(x^2 + 2)/4", "x^2/4"]
RUIN = BROWNIAN | {"initial": "x == 1", "unsafe": "x >= 4", "domain": "x >= 0"}


@pytest.mark.parametrize("kind", [WALK, BROWNIAN], ids=["map", "flow"])
@pytest.mark.parametrize(
    ("horizon", "probability", "barriers", "times", "cause"),
    [
        (2, "1/2", FAIR, (0, 2), ""),
        (2, "49/100", FAIR, (0, 2), "initial"),
        (2, "1/100", ["x^2/4"], (0,), "growth"),
        (2, "1/4", ["(x^2 + 1)/4", "x^2/4"], (0, 2), "slice 0"),
        (2, "2/5", ["(x^2 + 2)/5", "x^2/5"], (0, 2), "unsafe"),
        (2, "1/3", ["(x^2 + 1)/3", "(x^2 - 1)/3"], (0, 2), "sign"),
        (3, "1/2", FAIR, (0, 2), "do not reach a horizon"),
        (None, "1/2", FAIR, (0, 2), "do not reach a horizon"),
        (2, "1/4", ["(x^2 + 1)/4", "x^2/4"], (1, 2), "rise from 0"),
        (2, "1/2", FAIR[:1], (0, 2), "each time needs a barrier"),
    ],
)
def test_a_chance_needs_each_condition(fault, kind, horizon, probability, barriers, times, cause):
    reason = fault(chance(kind | {"horizon": horizon}, probability, barriers, times))
    assert cause in reason and bool(reason) == bool(cause)


def test_a_barrier_must_not_be_negative_where_a_step_can_land(fault):
    # A path cannot pass the edge of the domain, so the gambler's ruin is exact. A step can.
    assert fault(chance(RUIN, "1/4", ["x/4"])) == ""
    stepped = {key: RUIN[key] for key in ("initial", "unsafe", "domain")}
    assert "sign" in fault(chance(WALK | stepped, "1/4", ["x/4"]))


def test_a_chance_holds_for_every_disturbance_and_has_no_noise_in_its_barrier(fault):
    pushed = RUIN | {"flow": {"x": "d"}}
    assert fault(chance(pushed | {"disturbances": {"d": (-1, 0)}}, "1/4", ["x/4"])) == ""
    assert "growth" in fault(chance(pushed | {"disturbances": {"d": (-1, 0.1)}}, "1/4", ["x/4"]))
    assert "in the state" in fault(chance(WALK, "0", ["w^2"]))
    assert "whole numbers" in fault(chance(WALK | {"horizon": 2}, "5/8", FAIR, (0, "5/2")))


CUBIC = {"flow": {"x": "-x + x^3"}, "domain": "-2 <= x <= 2"}
HOME = {"equilibrium": {"x": 0}}
CYCLE = {
    "flow": {"x": "-x*(x^2 + y^2 - 1)^2 - y", "y": "-y*(x^2 + y^2 - 1)^2 + x"},
    "domain": ["-3 <= x <= 3", "-3 <= y <= 3"],
    "equilibrium": {"x": 0, "y": 0},
}


@pytest.mark.parametrize(
    ("parts", "polynomials", "cause"),
    [
        (CUBIC, ["0.9 - x^2"], ""),
        (CUBIC, ["1.1 - x^2"], "side 0"),
        (CUBIC, ["1"], "side 1"),
        (CUBIC | {"unsafe": "x >= 0.9"}, ["0.9 - x^2"], "unsafe 0"),
        # p' = 0 where p = 0 does not keep a set: every run leaves this one.
        ({"flow": {"x": "1"}, "domain": "x^2 <= 1"}, ["-x^2"], "side 0"),
        (CUBIC | HOME, ["0.9 - x^2", "0.5 - x^2", "x^2"], ""),
        (CUBIC | HOME, ["0.9 - x^2"], "needs a core"),
        (CUBIC | HOME, ["0.9 - x^2", "-1", "x^2"], "not inside the core"),
        (CUBIC | HOME, ["0.9 - x^2", "0.5 - x^2", "0"], "descent"),
        # Invariant sets that hold another point of rest, and a cycle.
        ({**CUBIC, **HOME, "flow": {"x": "-x*(x - 1)^2"}}, ["3 - x^2", "4 - x^2", "0"], "core"),
        (CYCLE, ["4 - x^2 - y^2", "0.5 - x^2 - y^2", "x^2 + y^2"], "descent"),
        (CYCLE, ["0.9 - x^2 - y^2", "0.5 - x^2 - y^2", "x^2 + y^2"], ""),
        # Without a bound, runs can descend for ever.
        ({"flow": {"x": "x*(x - 1)*(x^2 - x + 1)"}, **HOME}, ["1", "0.1 - x^2", "x"], "bounded"),
        ({"update": {"x": "x^2"}, "domain": "x^2 <= 4", **HOME}, ["0.9 - x^2", "1 - x^2", "0"], ""),
        (
            {"update": {"x": "-x"}, "domain": "x^2 <= 4", **HOME},
            ["1 - x^2", "2 - x^2", "0"],
            "core",
        ),
        ({"update": {"x": "3 - 3*x^2"}, "domain": "x^2 <= 16"}, ["1 - x^2"], "side 0"),
    ],
)
def test_a_region_needs_each_condition(fault, parts, polynomials, cause):
    box = {0: Interval(fmpq(-2), fmpq(2))} if "update" in parts and "equilibrium" in parts else None
    reason = fault(basin(parts, *polynomials, box=box))
    assert cause in reason and bool(reason) == bool(cause)


@pytest.mark.parametrize(
    ("law", "invariant", "more", "cause"),
    [
        ("-2*x", "1 - x^2", {}, ""),
        ("-x/2", "1 - x^2", {}, "flow"),
        ("-3*x", "1 - x^2", {}, "unsafe"),
        ("-3*x", "1 - x^2", {"inputs": {"u": ()}}, ""),
        # Runs that leave the domain would no longer count for `prove`.
        ("-2*x", "1 - x^2", {"domain": "x <= 0.5"}, "unsafe"),
        ("-2*x - d", "1 - x^2", {"disturbances": {"d": (0, 0)}}, "in the state"),
        ("u", "1 - x^2", {}, "in the state"),
    ],
)
def test_a_controller_is_judged_on_its_closed_loop(fault, law, invariant, more, cause):
    parts = {"initial": "x^2 <= 1", "unsafe": "x^2 >= 4", "inputs": {"u": (-2, 2)}} | more
    problem, read = problem_of(flow={"x": "x + u"}, **parts)

    def made():
        closed = closed_loop(problem, [read(law)])
        own = state_parser(closed).polynomial
        claim = Claim(Atom(own(invariant, ""), ">="), Comparison(own("-1", "")))
        case = Case(((0, 0),), ({0: claim},))
        case = replace(case, proofs=dict.fromkeys(dict(obligations(closed, case))))
        return Argument(problem, (case,), controller=(read(law),))

    reason = fault(made)
    assert cause in reason and bool(reason) == bool(cause)


def test_an_answer_to_another_question_is_refused(fault):
    noisy, _ = problem_of(**WALK)
    assert "does not answer `bound`" in fault(lambda: Argument(noisy, (Case(((0, 0),), ()),)))
    with pytest.raises(Rejected, match="does not answer `bound`"):
        check_run(Run(noisy, Start(0, (fmpq(0),))))


@pytest.mark.parametrize("name", ["map", "bound", "controller", "region"])
def test_the_samples_of_version_4_are_valid_and_open_whole(tmp_path, name):
    certificate = Certificate.load(sample := SAMPLES / f"certificate-v4-{name}.json")
    certificate.save(again := tmp_path / "again.json")
    assert certificate.check() and json.loads(again.read_text()) == json.loads(sample.read_text())


def test_the_sample_run_of_version_3_is_valid_and_opens_whole(tmp_path):
    run = Counterexample.load(sample := SAMPLES / "counterexample-v3.json")
    run.save(again := tmp_path / "again.json")
    assert run.check() and json.loads(again.read_text()) == json.loads(sample.read_text())


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("bound", ["bound", "probability"], "0.001"),
        ("bound", ["problem", "noise", "w", "normal"], ["0", "1"]),
        ("bound", ["problem", "horizon"], "50"),
        ("controller", ["controller", "u"], "0"),
        ("controller", ["problem", "inputs", "u"], ["-0.1", "0.1"]),
        ("region", ["region", "polynomial"], "1.2 - x^2"),
        ("region", ["region", "core"], "2 - x^2"),
    ],
)
def test_a_changed_claim_or_problem_is_not_proved(tmp_path, name, path, value):
    document = place = json.loads((SAMPLES / f"certificate-v4-{name}.json").read_text())
    for key in path[:-1]:
        place = place[key]
    assert path[-1] in place
    place[path[-1]] = value
    (file := tmp_path / "proof.json").write_text(json.dumps(document))
    assert not Certificate.load(file).check()


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (WALK | {"noise": {"w": {"normal": (0, -1)}}}, "spread"),
        (WALK | {"noise": {"w": {"cauchy": 1}}}, "cauchy"),
        (WALK | {"horizon": 1.5}, "whole number"),
        (WALK | {"inputs": {"u": ()}}, "but also"),
        (WALK | {"update": {"x": "sin(x) + w"}}, "polynomials only"),
        (WALK | {"unsafe": "w > 1"}, "outside a flow or an update"),
        (BROWNIAN | {"noise": WALK["noise"]}, "takes `diffusion`"),
        (BROWNIAN | {"update": {"x": "x"}}, "both"),
        (CUBIC | {"equilibrium": {"x": 0.5}}, "does not rest"),
        (CUBIC | HOME | {"initial": "x == 0", "unsafe": "x > 1"}, "is for `region`"),
        (CUBIC | {"domain": "x < -1 or x > 1"}, "joined by `and`"),
    ],
)
def test_what_a_question_cannot_have_is_refused_by_name(parts, cause):
    with pytest.raises(InputError, match=cause):
        System(**parts)
