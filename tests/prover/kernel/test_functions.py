"""Every enclosure of an elementary function, against mpmath."""

import mpmath
import pytest
from flint import arb, fmpq
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dcopt_bc.abstraction.enclosures import enclosure, facts_for
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel.automaton import Atom, mover, ring_of
from dcopt_bc.kernel.elementary.facts import ARGUMENT, VALUE, is_true, laws
from dcopt_bc.kernel.elementary.functions import function_named
from dcopt_bc.kernel.elementary.ranges import Interval, narrowed, range_of, whole_box
from dcopt_bc.kernel.elementary.recasting import chain_rule
from dcopt_bc.kernel.elementary.table import extended
from dcopt_bc.kernel.precision import precision
from tests.builders import system

MP = mpmath.mp.clone()
MP.dps = 90
DUST = MP.mpf(10) ** -70
TRUTH = {name: getattr(MP, name) for name in ("sin", "cos", "tan", "exp", "log", "tanh", "atan")}
TRUTH |= {"abs": abs, "reciprocal": lambda a: 1 / a, "root 2": MP.sqrt, "root 3": MP.cbrt}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
each_function = pytest.mark.parametrize("name", TRUTH)
numbers = st.builds(fmpq, st.integers(-900, 900), st.sampled_from([7, 100, 1000, 10**6]))
intervals = st.tuples(numbers, numbers).map(lambda ends: Interval(*sorted(ends)))


def real(value):
    value = value.fmpq() if isinstance(value, arb) else value
    return MP.mpf(int(value.p)) / int(value.q)


def holds(ball, value):
    return not ball.is_finite() or real(ball.lower()) - DUST <= value <= real(ball.upper()) + DUST


def graph(name, interval, count=40):
    """The points of the function's graph over the interval, where it is defined."""
    low, high = map(real, interval)
    for a in [*MP.linspace(low, high, count), *[MP.mpf(0)] * (low <= 0 <= high)]:
        is_partial = name in ("log", "root 2", "root 3")
        if not (is_partial and a < 0) and not (name in ("log", "reciprocal") and abs(a) < DUST):
            yield a, TRUTH[name](a)


def value_of(polynomial, *point):
    terms = polynomial.terms()
    return sum(
        real(c) * MP.fprod(x ** int(k) for x, k in zip(point, own, strict=True)) for own, c in terms
    )


def is_met(atom, *point):
    value = value_of(atom.polynomial, *point)
    return value >= -DUST and (atom.relation != "==" or value <= DUST)


@each_function
@given(intervals)
def test_a_range_holds_every_value(name, interval):
    with precision(64):
        low, high = Interval.between(*function_named(name).range(*interval.ends))
    for _, value in graph(name, interval):
        assert (low is None or real(low) <= value + DUST) and (
            high is None or value <= real(high) + DUST
        )


@each_function
@given(intervals)
def test_a_line_holds_every_value(name, interval):
    function = function_named(name)
    with precision(64):
        if function.is_defined(*interval.ends):
            slope, offset = function.line(*interval.ends)
            points = graph(name, interval) if slope.is_finite() else ()
            assert all(holds(offset, t - real(slope) * a) for a, t in points)


@each_function
@given(numbers)
def test_a_series_holds_the_derivatives(name, point):
    assume(point > 0)
    with precision(64):
        balls = function_named(name).series(arb(point), 4)
    exact = MP.taylor(TRUTH[name], real(point), 3)
    for ball, value in zip(balls, exact, strict=True):
        assert holds(ball + arb(0, 1e-40) * (1 + abs(ball)), value)


@each_function
@settings(max_examples=12)
@given(intervals, st.integers(1, 5))
def test_a_polynomial_is_within_its_remainder(name, interval, degree):
    if (found := enclosure(function_named(name), interval, degree, 0.002)) is not None:
        polynomial, remainder, _ = found
        errors = (abs(t - value_of(polynomial, a, 0)) for a, t in graph(name, interval, 200))
        assert max(errors, default=0) <= real(remainder)


@each_function
@settings(max_examples=12)
@given(intervals)
def test_the_facts_that_are_offered_hold(name, interval):
    function = function_named(name)
    for fact in (*laws(function, Interval()), *facts_for(function, interval)):
        assert all(is_met(fact, a, t) for a, t in graph(name, interval))


@each_function
@settings(max_examples=12)
@given(intervals, numbers, st.sampled_from([1, -1]))
def test_a_bound_is_refused_if_it_is_just_too_tight(name, interval, slope, sign):
    gaps = [sign * (t - real(slope) * a) for a, t in graph(name, interval)]
    assume(gaps)
    least = fmpq(int(MP.ceil(min(gaps) * 10**4)) + 1, 10**4)
    fact = Atom(sign * (VALUE - slope * ARGUMENT) - least, ">=")
    assert not is_true(fact, function_named(name), interval)


def test_a_sector_holds_only_as_far_as_it_does():
    sector, sine = Atom(VALUE * (ARGUMENT - VALUE), ">="), function_named("sin")
    assert is_true(sector, sine, Interval(fmpq(-3), fmpq(3)))
    assert not is_true(sector, sine, Interval(fmpq(-3), fmpq(315, 100)))
    assert not is_true(sector, sine, Interval())


FORMULAS = {
    "tan(x/9) + exp(sin(x*y))": lambda x, y: MP.tan(x / 9) + MP.exp(MP.sin(x * y)),
    "atan(y)/(1 + x^2) - pi": lambda x, y: MP.atan(y) / (1 + x * x) - MP.pi,
    "(1 + y^2)^(-3/2)*log(2 + cos(x))": lambda x, y: (1 + y * y) ** -1.5 * MP.log(2 + MP.cos(x)),
    "2^x*tanh(y) + (1 + x^2)^0.337": lambda x, y: (
        2**x * MP.tanh(y) + (1 + x * x) ** MP.mpf("0.337")
    ),
    "max(x, min(y, 1), -2) - abs(x - y)": lambda x, y: max(x, min(y, 1), -2) - abs(x - y),
}
small = st.integers(-300, 300).map(lambda k: fmpq(k, 101))


def at(problem, polynomial, x, y):
    low, high = range_of(polynomial, whole_box(problem, {0: Interval(x, x), 1: Interval(y, y)}))
    assert high - low < fmpq(1, 10**25)
    return real(low)


@pytest.mark.parametrize("text", FORMULAS)
@given(small, small)
def test_a_formula_has_its_value(text, x, y):
    problem = automaton_of(
        system("x: 1, y: 1", "x == 0", "x < 0", definitions={"f": text}, domain="f^3 < 9")
    )
    cube = 9 - at(problem, problem.modes[0].domain[0][0].polynomial, x, y)
    assert abs(cube - FORMULAS[text](real(x), real(y)) ** 3) < 1e-20


@pytest.mark.parametrize("text", [*FORMULAS][:4])
@given(small, small)
def test_the_chain_rule_gives_the_derivative(text, x, y):
    problem = automaton_of(system("x: y, y: 2", "x == 0", "f > 0", definitions={"f": text}))
    [mode], states = problem.modes, range(2)
    wide, rates = extended(problem, lambda table: chain_rule(table, mode.flow, mode.applied))
    p, rates = wide.modes[0].unsafe[0][0].polynomial, rates | {k: mode.flow[k] for k in states}
    rate = sum(p.derivative(k) * own.project_to_context(wide.ring) for k, own in rates.items())
    exact = MP.diff(lambda s: FORMULAS[text](real(x) + s * real(y), real(y) + 2 * s), 0)
    assert abs(at(wide, rate, x, y) - exact) < 1e-18


@pytest.mark.parametrize("text", FORMULAS)
@given(small, small, st.sampled_from(["<=", ">="]))
def test_narrowing_keeps_the_points_of_a_set(text, x, y, relation):
    value, room = FORMULAS[text](real(x), real(y)) + real(x), {"<=": 1e-6, ">=": -1e-6}[relation]
    formula = f"f + x {relation} {float(value + room)!r} and abs(x) <= 3 and abs(y) <= 3"
    problem = automaton_of(system("x: 1, y: 1", formula, "x > 9", definitions={"f": text}))
    boxes = (
        narrowed(whole_box(problem), c, problem.applications) for c in problem.modes[0].initial
    )
    assert any(box and box[0][0] <= x <= box[0][1] and box[1][0] <= y <= box[1][1] for box in boxes)


@given(st.permutations(range(4)), st.integers(4, 6), st.integers(1, 4))
def test_variables_move_as_they_are_told_in_a_ring_of_any_size(order, size, kept):
    places, old, new = dict(enumerate(order[:kept])), ring_of(4).gens(), ring_of(size).gens()
    moved = mover(places, size)(sum(x ** (k + 1) for k, x in enumerate(old)))
    assert moved == sum(new[place] ** (k + 1) for k, place in places.items())


@pytest.mark.parametrize("count", [15, 16, 17])
def test_a_table_that_is_just_full_keeps_each_term(count):
    formula = " + ".join(f"{k} sin({k} x)" for k in range(count, 0, -1))
    problem = automaton_of(system(f"x: {formula}, y: 0", "x == 0", "x > 1"))
    exact = sum(k * MP.sin(k) for k in range(1, count + 1))
    assert abs(at(problem, problem.modes[0].flow[0], fmpq(1), fmpq(0)) - exact) < 1e-20
