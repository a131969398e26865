"""A numerical fault costs the search only the sweep or the abstraction in which it happens."""

from itertools import count

import numpy as np
import pytest

from dcopt_bc import prove
from dcopt_bc.abstraction.choices import Chooser
from dcopt_bc.abstraction.variants import Variants
from dcopt_bc.search.schedule import Search
from dcopt_bc.sweeping.sweeper import Sweeper
from tests.builders import system

FLOW = "x: -x + sin(y)/2, y: -y", "x^2 + y^2 <= 1", "x >= 2"


def break_first_calls(monkeypatch, owner, name, error, broken):
    """Gives a counter, which goes on from the number of calls."""
    method, calls = getattr(owner, name), count()

    def faulty(*arguments):
        if next(calls) < broken:
            raise error("beyond floating point")
        return method(*arguments)

    monkeypatch.setattr(owner, name, faulty)
    return calls


def test_a_fault_in_a_sweep_leaves_the_abstractions(monkeypatch):
    calls = break_first_calls(monkeypatch, Sweeper, "carried", ZeroDivisionError, 1)
    problem = system(*FLOW, horizon=1)
    result = prove(problem)
    assert result.verdict == "safe" and result.certificate.check(problem)
    assert next(calls) == 1


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (Chooser, "abstraction", np.linalg.LinAlgError),
        (Variants, "states_in", OverflowError),
        (Search, "advance", ZeroDivisionError),
    ],
)
def test_a_fault_in_an_abstraction_leaves_the_next(owner, name, error, monkeypatch):
    monkeypatch.setattr(Sweeper, "_variables", lambda self: None)
    calls = break_first_calls(monkeypatch, owner, name, error, 2)
    problem = system(*FLOW)
    result = prove(problem)
    assert result.verdict == "safe" and result.certificate.check(problem)
    assert next(calls) > 2


def test_a_callback_keeps_its_exception_within_an_abstraction():
    def progress(words):
        if "functions" in words:
            raise KeyError(words)

    with pytest.raises(KeyError):
        prove(system(*FLOW), progress=progress)
