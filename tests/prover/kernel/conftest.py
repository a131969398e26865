from dataclasses import replace

import pytest

from dcopt_bc.kernel.argument import Argument, Rejected
from dcopt_bc.kernel.check import check_argument
from dcopt_bc.kernel.obligations import obligations
from dcopt_bc.kernel.smt import Z3


@pytest.fixture(scope="module")
def is_accepted():
    """Whether the checker accepts a case whose cells Z3 decides, so that the rules are on trial."""

    def decide(automaton, case):
        try:
            case = replace(case, proofs={name: None for name, _ in obligations(automaton, case)})
            check_argument(Argument(automaton, (case,)), lambda cell: z3.decide(cell, 30).empty)
        except Rejected:
            return False
        return True

    with Z3() as z3:
        yield decide
