"""The validated integrator against solutions in closed form, which Arb gives to 300 bits."""

from threading import Thread

import pytest
from flint import arb, arb_mat, ctx, fmpq
from hypothesis import given
from hypothesis import strategies as st

from dcopt_bc.kernel.argument import Rejected
from dcopt_bc.kernel.precision import precision
from dcopt_bc.kernel.runs import integrator
from dcopt_bc.kernel.runs.enclosure import Enclosure
from dcopt_bc.kernel.runs.integrator import Integrator
from tests.builders import polynomial


def tenths(low, high):
    return st.integers(low, high).map(lambda count: fmpq(count, 10))


# Few digits make the errors large, so that a bound that is too small shows.
DIGITS = st.sampled_from([5, 7, 13])


def flow_of(*texts):
    return [polynomial(text, "x y z"[: 2 * len(texts) - 1]) for text in texts]


def assert_enclosed(flow, box, duration, digits, solution):
    """The end and the middle of each step hold the solution, both in the tube and in the ellipsoid."""
    with precision(300):
        time = fmpq(0)
        for step in Integrator(flow, digits).steps(Enclosure.of(box), duration):
            for share in (fmpq(3, 8), fmpq(1)):
                truth, enclosure = solution(arb(time + share * step.length)), step.at(arb(share))
                for x, ball, curve in zip(truth, enclosure.box, step.tube, strict=True):
                    assert x.rad() < 1e-60 and ball.overlaps(x) and curve(arb(share)).overlaps(x)
            time += step.length
        assert time == duration
        return enclosure


@given(st.lists(tenths(-20, 20), min_size=12, max_size=12), tenths(1, 30), DIGITS)
def test_linear_flows(numbers, duration, digits):
    rows, start = [numbers[k : k + 3] for k in (0, 3, 6)], numbers[9:]
    flow = flow_of(*(f"({a})*x + ({b})*y + ({c})*z" for a, b, c in rows))

    def solution(t):
        return ((arb_mat(rows) * t).exp() * arb_mat(3, 1, start)).entries()

    assert_enclosed(flow, list(map(arb, start)), duration, digits, solution)


@given(tenths(1, 30), tenths(1, 50), st.sampled_from([-1, 0, 1]), DIGITS)
def test_logistic_growth_from_a_wide_start(start, duration, side, digits):
    def solution(t):
        first = start + side * fmpq(1, 2**20)
        return [first / (first + (1 - first) * (-t).exp())]

    with precision(300):
        box = [arb(start) + arb(0, 2.0**-20)]
    assert_enclosed(flow_of("x - x^2"), box, duration, digits, solution)


@given(tenths(1, 15), tenths(1, 60), st.sampled_from([7, 13]))
def test_a_spiral_onto_a_cycle(radius, duration, digits):
    def solution(t):
        now = 1 / (1 + (1 / radius**2 - 1) * (-2 * t).exp()).sqrt()
        return [now * t.cos(), now * t.sin()]

    flow = flow_of("x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x")
    assert_enclosed(flow, [arb(radius), arb(0)], duration, digits, solution)


def test_a_series_whose_first_terms_vanish():
    flow = flow_of("1", "41*x^40")
    assert_enclosed(flow, [arb(0), arb(0)], fmpq(1), 13, lambda t: [t, t**41])


def test_a_hundred_turns_do_not_wrap():
    """A box would grow by e^(2π), or 535 times, in each turn."""
    start = [arb(1), arb(0)]
    end = assert_enclosed(flow_of("-y", "x"), start, fmpq(628), 13, lambda t: [t.cos(), t.sin()])
    assert all(ball.rad() < 1e-9 for ball in end.box)


def test_no_step_passes_a_pole(monkeypatch):
    monkeypatch.setattr(integrator, "_MOST_SHORTENING", 30)
    with pytest.raises(Rejected):
        assert_enclosed(flow_of("x^2"), [arb(1)], fmpq(2), 13, lambda t: [1 / (1 - t)])


@given(tenths(-20, 20), tenths(-20, 20), st.sampled_from([-1, 1]), st.sampled_from([-1, 1]))
def test_a_map_holds_the_images_of_the_corners(x, y, left, low):
    update, corner = flow_of("x^2 - y", "x*y + 1"), [x + fmpq(left, 64), y + fmpq(low, 128)]
    with precision(300):
        enclosure = Enclosure.of([arb(x) + arb(0, 1 / 64), arb(y) + arb(0, 1 / 128)])
        for _ in range(3):
            enclosure, corner = enclosure.after(update), [p(*corner) for p in update]
            assert all(map(arb.contains, enclosure.box, map(arb, corner)))


def test_the_precision_is_restored_although_threads_overlap():
    def work(bits):
        for _ in range(200):
            with precision(bits):
                seen.add((bits, ctx.prec))

    before, seen = ctx.prec, set()
    threads = [Thread(target=work, args=[bits]) for bits in (100, 200)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert ctx.prec == before and seen == {(100, 100), (200, 200)}
