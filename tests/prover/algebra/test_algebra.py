import pickle
from fractions import Fraction

import pytest
import sympy
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st

from dcopt_bc.algebra import darboux, graphs
from dcopt_bc.algebra.elimination import Elimination
from dcopt_bc.algebra.monomials import variable
from dcopt_bc.algebra.rationals import short_decimal, simplest
from dcopt_bc.algebra.symmetry import ParityClasses
from dcopt_bc.algebra.threshold import cofactors, in_ideal
from dcopt_bc.api.system import automaton_of
from tests.builders import cell, polynomial, system


def mode(flow):
    return automaton_of(system(flow, "x == 0", "x == 1")).modes[0]


def monic(polynomials):
    return {str(p / p.leading_coefficient()) for p in polynomials}


def test_lie_derivatives_against_sympy():
    x, y = sympy.symbols("x y")
    p, flow = x**3 * y - 2 * y, (x * y - 1, y**2 + x / 3)
    expected = sympy.expand(p.diff(x) * flow[0] + p.diff(y) * flow[1])
    found = mode(f"x: {flow[0]}, y: {flow[1]}").derivative(polynomial(str(p), "x y"))
    assert found == polynomial(str(expected), "x y") == pickle.loads(pickle.dumps(found))


def test_first_integrals():
    space = darboux.DarbouxSpaces(mode("x: y*z, y: x*z, z: x*y"), {0, 1, 2})(polynomial("0"))
    assert monic(darboux.independent(space)) == monic(map(polynomial, ["x^2 - y^2", "x^2 - z^2"]))


def test_the_extactic_determinant_finds_an_invariant_circle():
    cycle = mode("x: x - y - x*(x^2 + y^2), y: x + y - y*(x^2 + y^2)")
    assert monic([polynomial("x^2 + y^2 - 1", "x y")]) <= monic(
        darboux.extactic_factors(cycle, {0, 1}, 2)
    )


@pytest.mark.parametrize(
    ("target", "is_member"), [("x - y^3", True), ("y^4 - 1", True), ("x*z", False)]
)
def test_ideal_membership_agrees_with_sympy(target, is_member):
    texts = ["x*y - 1", "x^2 - y^2"]
    assert (
        sympy.groebner(list(map(sympy.sympify, texts)), *sympy.symbols("x y z")).contains(
            sympy.sympify(target)
        )
        == is_member
    )
    generators = list(map(polynomial, texts))
    assert in_ideal(polynomial(target), generators) == is_member
    found = cofactors(polynomial(target), generators)
    assert (
        found is not None
        and found[0] * generators[0] + found[1] * generators[1] == polynomial(target)
    ) == is_member


def test_elimination_gives_the_multipliers_that_undo_it():
    atoms = cell("z >= 0 and 2x == y*z + 1 and y + x^2 - x^2 == 3z")
    elimination, p = Elimination(atoms, polynomial("x").context()), polynomial("x^2*y + z")
    multipliers = elimination.multipliers(p - elimination(p))
    assert len(elimination.variables) == 2
    assert elimination(p) + sum(t * atoms[k].polynomial for k, t in multipliers.items()) == p


@given(st.floats(-1e9, 1e9), st.floats(1e-6, 10))
def test_short_numbers_are_near(value, tolerance):
    for rounding in (short_decimal, simplest):
        assert (
            abs(Fraction(str(rounding(value, tolerance))) - Fraction(value))
            <= tolerance * (1 + 1e-9) + 1e-6
        )


def test_short_numbers_are_short():
    assert (short_decimal(0.29997, 1e-4), simplest(0.333334, 1e-5)) == (fmpq(3, 10), fmpq(1, 3))


@given(st.lists(st.sets(st.integers(0, 7), min_size=1, max_size=3), max_size=8))
def test_cliques_hold_every_group(groups):
    found = graphs.cliques(groups)
    assert all(any(group <= clique for clique in found) for group in groups)


def test_a_path_has_small_cliques():
    assert set(map(len, graphs.cliques([{k, k + 1} for k in range(20)]))) == {2}


def test_parity_classes():
    x, y, z = map(variable, range(3))
    classes = ParityClasses([x + y, 2 * z])
    assert classes(x) == classes(y) != classes(z) != classes(0) == classes(3 * x + y)
