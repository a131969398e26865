"""The safety problem that a controller has to solve."""

from collections.abc import Sequence
from typing import Any

from dcopt_bc.kernel.argument import Rejected
from dcopt_bc.kernel.automaton import EVERYWHERE, Automaton, Polynomial
from dcopt_bc.kernel.reading.reader import read_automaton
from dcopt_bc.kernel.reading.writer import problem_tables
from dcopt_bc.kernel.texts import polynomial_text


def closed_loop(problem: Automaton, controller: Sequence[Polynomial]) -> Automaton:
    return read_automaton(closed_tables(problem, controller))


def closed_tables(problem: Automaton, controller: Sequence[Polynomial]) -> dict[str, Any]:
    """The controller has a polynomial for each input. Leaving the domain or a bound is unsafe."""
    names = [problem.names[index] for index in problem.inputs]
    if len(controller) != len(names) or not all(map(problem.is_about_state, controller)):
        raise Rejected("the controller needs a polynomial in the state for each input")
    tables = problem_tables(problem)
    bounds, [mode] = tables.pop("inputs"), tables["modes"].values()
    faults = [mode["unsafe"]] + [f"not ({mode['domain']})"] * (
        problem.modes[0].domain != EVERYWHERE
    )
    faults += [
        f"{name} {side} {end}"
        for name in names
        for side, end in zip("<>", bounds[name], strict=False)
    ]
    mode |= {"unsafe": " or ".join(faults), "domain": "true"}
    laws = (polynomial_text(law, problem.names) for law in controller)
    return tables | {"definitions": dict(zip(names, laws, strict=True))}
