"""Arguments that are tempting and wrong. Z3 decides the cells, so the rules are on trial."""

import numpy as np
import pytest
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st

from dcopt_bc import Mode, System, Transition
from dcopt_bc.api.system import automaton_of
from dcopt_bc.kernel.argument import (
    Case,
    Claim,
    Comparison,
    Identity,
    LieOrder,
    Rejected,
    Squares,
)
from dcopt_bc.kernel.identities import check_identity, is_positive_semidefinite
from dcopt_bc.kernel.reading.reader import state_parser
from tests.builders import cell, polynomial, system


@pytest.fixture(scope="module")
def accepts(is_accepted):
    def decide(problem, *claims, starts=((0, 0),)):
        """Each claim is a formula, a rule (a cofactor, or the arguments of a Lie rule), and a fence."""
        automaton = automaton_of(problem)
        parser, invariants = state_parser(automaton), []
        for formula, rule, *fence in claims:
            [[atom]] = parser.region(formula, "claim")
            if isinstance(rule, str):
                rule = Comparison(parser.polynomial(rule, "cofactor"))
            else:
                rule = LieOrder(
                    rule[0], tuple(parser.polynomial(c, "closure") for c in rule[1:]) or None
                )
            invariants.append(
                {0: Claim(atom, rule, tuple(parser.polynomial(side, "fence") for side in fence))}
            )
        case = Case(starts, tuple(invariants))
        return is_accepted(automaton, case)

    return decide


@pytest.mark.parametrize(
    "rule", ["0", "5", "-x", (1,), (2,), (3,), (1, "0", "0"), (2, "0", "0", "0")]
)
def test_a_square_does_not_stop_a_constant_flow(accepts, rule):
    assert not accepts(system("x: 1", "x == 0", "x >= 1"), ("x^2 <= 0", rule))


def test_higher_orders_prove_what_the_first_cannot(accepts):
    rising = system("x: y^2, y: 1", "x >= 0", "x < 0")
    assert [accepts(rising, ("x >= 0", rule)) for rule in [(1,), (2,), (3,)]] == [
        False,
        False,
        True,
    ]
    assert accepts(
        system("x: y, y: 0", "x >= 0", "x < 0", domain="y >= 0"), ("x >= 0", (1, "0", "0"))
    )


def test_an_open_set_is_left_by_touching_its_boundary(accepts):
    touching = system("x: 2y, y: 1", "x == 1 and y == -1", "x <= 0", domain="x == y^2")
    assert not accepts(touching, ("x > 0", (2,)))


@pytest.mark.parametrize(("reset", "is_safe"), [("x/2", True), ("x + 2", False)])
def test_a_reset_must_not_jump_across_the_barrier(accepts, reset, is_safe):
    modes = {"m": Mode({"x": "-x"}, initial="x == 0", unsafe="x >= 2")}
    jumping = System(modes=modes, transitions=[Transition("m", "m", "x >= 0", {"x": reset})])
    assert accepts(jumping, ("x <= 1", "-1")) == is_safe


@pytest.mark.parametrize("rule", ["-1", (1,)])
@pytest.mark.parametrize(("reach", "is_safe"), [("0.5", True), ("1.5", False)])
def test_a_disturbance_can_break_an_invariant(accepts, rule, reach, is_safe):
    disturbed = system("x: d - x", "x == 0", "x > 1", disturbances={"d": (0, reach)})
    assert accepts(disturbed, ("x <= 1", rule)) == is_safe


def test_a_disturbance_is_no_constant(accepts):
    swaying = system("x: d*y, y: d", "x == 0 and y == 0", "x < 0", disturbances={"d": (-1, 1)})
    assert not accepts(swaying, ("x >= d^2 - 1", "0"))
    assert not accepts(
        system("x: d^2", "x == 0", "x < 0", disturbances={"d": (-1, 1)}), ("x >= 0", (1, "0", "0"))
    )


def test_an_invariant_may_assume_only_earlier_ones(accepts):
    chain, first, second = (
        system("x: y, y: 1", "x >= 0 and y >= 0", "x < 0"),
        ("y >= 0", "0"),
        ("x >= 0", "0"),
    )
    assert accepts(chain, first, second) and not accepts(chain, second, first)


def test_two_false_invariants_cannot_support_each_other(accepts):
    drifting = system("x: 1, y: 1", "x == 0 and y == 0", "x > 1")
    assert not accepts(drifting, ("x^2 + y^2 <= 0", "0"), ("x == 0", "0"))


@pytest.mark.parametrize(
    ("initial", "claim", "unsafe", "is_proof"),
    [
        ("x > 0", "x > 0", "x <= 0", True),
        ("x >= 0", "x >= 0", "x < 0", True),
        ("x > 0", "x >= 0", "x <= 0", False),
        ("x >= 0", "x > 0", "x <= 0", False),
    ],
)
def test_sets_that_touch(accepts, initial, claim, unsafe, is_proof):
    assert accepts(system("x: -x", initial, unsafe), (claim, "-1")) == is_proof


@pytest.mark.parametrize(("flow", "is_safe"), [("x: -x, y: -y", True), ("x: -x, y: 1", False)])
def test_a_fence_holds_only_if_no_run_reaches_it(accepts, flow, is_safe):
    assert (
        accepts(system(flow, "x == 0 and y == 0", "y >= 2"), ("x <= 1", "-1", "1 - y")) == is_safe
    )


def test_the_cases_must_cover_the_initial_set(accepts):
    assert not accepts(system("x: 0", "x == 0 or x == 5", "x > 1"), ("x <= 1", "0"))


ONE, X = polynomial("1"), polynomial("x")


@pytest.mark.parametrize(
    ("atoms", "identity", "cause"),
    [
        (
            "x >= 0 and x <= 0",
            Identity(fmpq(1), (0,), (Squares((1,), (ONE,), ((fmpq(1),),)),)),
            "`> 0`",
        ),
        ("x >= 1", Identity(fmpq(0), ()), "weight"),
        (
            "x^2 + 1 >= 0",
            Identity(fmpq(1), (), (Squares((), (X,), ((fmpq(1),),)),), ((0, -ONE),)),
            "`== 0`",
        ),
        (
            "x >= 1",
            Identity(fmpq(1), (), (Squares((), (ONE,), ((fmpq(-1),),)),)),
            "positive semidefinite",
        ),
        (
            "x >= 1",
            Identity(fmpq(1), (), (Squares((-1,), (ONE,), ((fmpq(1),),)),)),
            "does not give",
        ),
        ("x >= 1", Identity(fmpq(1), (), (Squares((), (ONE, X), ((fmpq(-1),),)),)), "does not fit"),
    ],
)
def test_identities_that_add_up_but_prove_nothing(atoms, identity, cause):
    with pytest.raises(Rejected, match=cause):
        check_identity(identity, cell(atoms), X.context())


@given(st.integers(0, 999), st.integers(1, 5), st.integers(0, 5))
def test_semidefiniteness_is_exact_on_singular_matrices(seed, order, rank):
    factor = np.random.default_rng(seed).integers(-3, 4, (min(rank, order - 1), order))
    gram = [[fmpq(int(entry)) for entry in row] for row in factor.T @ factor]
    lowered = [
        [entry - fmpq(int(i == j), 10**40) for j, entry in enumerate(row)]
        for i, row in enumerate(gram)
    ]
    assert is_positive_semidefinite(gram) and not is_positive_semidefinite(lowered)


def test_an_asymmetric_matrix_is_refused():
    assert not is_positive_semidefinite([[fmpq(1), fmpq(9)], [fmpq(0), fmpq(1)]])
