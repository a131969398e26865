"""A condition is all in its class: the program, the kernel's obligation and the explanation."""

from dataclasses import dataclass

import pytest
from flint import fmpq

from dcopt_bc import Mode, System, Transition, prove
from dcopt_bc.algebra.spans import combination
from dcopt_bc.algebra.work import Budget
from dcopt_bc.api.system import automaton_of
from dcopt_bc.barriers import conditions, encoding
from dcopt_bc.barriers.ansatz import Ansatz
from dcopt_bc.lemmas.options import Options
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.lemmas.refuter import open_refuter
from tests.builders import cell, system


@pytest.mark.parametrize(("law", "absent"), [("flow", {"step"}), ("update", {"flow"})])
def test_each_obligation_sums_to_minus_its_condition(law, absent):
    left, right = {law: {"x": "y - x^2", "y": "x"}}, {law: {"x": "1", "y": "-x*y"}}
    modes = {
        "left": Mode(**left, initial="x^2 + y^2 <= 1", unsafe="x + y >= 0"),
        "right": Mode(**right, unsafe="x + y <= 0"),
    }
    jump = Transition("left", "right", "x >= y", {"x": "x/2 + y^2"})
    automaton = automaton_of(System(modes=modes, transitions=[jump]))
    reachable, ansatz = Reachable.nothing(automaton), Ansatz(2, fence=1.01)
    with open_refuter(automaton, Options()) as refuter:
        states = dict.fromkeys((0, 1), refuter.frame.centre[None])
        encoded = encoding.Encoding(
            refuter, reachable, reachable.unsafe_pieces(), ansatz, states, Budget()
        )
    z = [fmpq(k * k - 7, 3) for k in range(encoded.unknowns)]
    scales = {mode: fmpq(mode + 2) for mode in encoded.barriers}
    claims = {
        mode: combination([z[k] for k in own.unknowns], own.span.basis) / scales[mode]
        for mode, own in encoded.barriers.items()
    }
    multipliers = encoded.constants(-0.5, 3.0)
    candidate = conditions.Candidate(claims, scales, multipliers)
    assert {each.name for each in encoded.conditions} == {k.name for k in conditions.KINDS} - absent
    for condition, constraint in zip(
        encoded.conditions, encoded.constraints_for(multipliers), strict=True
    ):
        left = sum(z[k] * q for k, q in constraint.linear.items())
        assert left + sum(w * atom.polynomial for atom, w in condition.obligation(candidate)) == 0


def test_a_new_kind_of_condition_is_one_class(monkeypatch):
    @dataclass(frozen=True, eq=False)
    class Clearance(conditions.Condition):
        """The invariant must also leave out x >= 1.1."""

        name = "clearance"

        @classmethod
        def each(cls, scope, barrier, inside):
            yield cls(scope, barrier, inside, cell("x >= 1.1", "x"))

    problem = system("x: -x", "x^2 <= 1", "x >= 9", domain="x^2 <= 100", degree=1)
    assert prove(problem).invariant["main"].subs("x", 1.1)
    monkeypatch.setattr(encoding, "KINDS", (*conditions.KINDS, Clearance))
    result = prove(problem)
    assert result.verdict == "safe" and not result.invariant["main"].subs("x", 1.1)
