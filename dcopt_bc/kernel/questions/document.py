"""The claim of a chance or a region as a part of a JSON document, and back."""

from typing import Any

from dcopt_bc.kernel.argument import Basin, Chance
from dcopt_bc.kernel.automaton import Automaton, Polynomial
from dcopt_bc.kernel.elementary.document import box_entry, read_box, read_number
from dcopt_bc.kernel.errors import listed, table
from dcopt_bc.kernel.reading.reader import state_parser
from dcopt_bc.kernel.texts import number_text, polynomial_text

_ATTRACTION = "core", "descent"


def claim_entry(problem: Automaton, claim: Chance | Basin) -> dict[str, Any]:
    def text(polynomial: Polynomial) -> str:
        return polynomial_text(polynomial, problem.names)

    if isinstance(claim, Basin):
        own = {"polynomial": text(claim.polynomial), "box": box_entry(problem, claim.box)}
        return own | dict(zip(_ATTRACTION, map(text, claim.attraction), strict=False))
    return {
        "probability": number_text(claim.probability),
        "times": list(map(number_text, claim.times)),
        "barriers": list(map(text, claim.barriers)),
    }


def read_claim(problem: Automaton, entry: Any) -> Chance | Basin:
    """Only its form is checked here."""
    parser = state_parser(problem)
    if problem.asks == "region":
        keys = _ATTRACTION * bool(problem.equilibrium)
        table(entry, "`region`", ("polynomial", *keys), ["box"])
        first, *others = (parser.polynomial(entry[key], key) for key in ("polynomial", *keys))
        return Basin(first, read_box(problem, entry.get("box", {})), tuple(others))
    table(entry, "`bound`", ("probability", "times", "barriers"), ())
    return Chance(
        read_number(entry["probability"], "probability"),
        tuple(read_number(time, "times") for time in listed(entry["times"], "`times`")),
        tuple(parser.polynomial(b, "barriers") for b in listed(entry["barriers"], "`barriers`")),
    )


def read_controller(problem: Automaton, entry: Any) -> tuple[Polynomial, ...]:
    names = [problem.names[index] for index in problem.inputs]
    table(entry, "`controller`", names, ())
    return tuple(state_parser(problem).polynomial(entry[name], "controller") for name in names)
