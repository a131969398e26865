"""An abstraction as a part of a JSON document, and back."""

from collections.abc import Mapping
from typing import Any

from flint import fmpq

from dcopt_bc.kernel.argument import Abstraction, Treatment
from dcopt_bc.kernel.automaton import Automaton
from dcopt_bc.kernel.elementary.facts import PLANE
from dcopt_bc.kernel.elementary.ranges import Interval
from dcopt_bc.kernel.errors import ProblemError, listed, table
from dcopt_bc.kernel.limits import MOST_APPLICATIONS
from dcopt_bc.kernel.reading.parser import Parser
from dcopt_bc.kernel.texts import atom_text, number_text, polynomial_text

_NAMES = "a", "t"
_KEYS = {"enclosed": ("polynomial", "remainder"), "linked": (), "recast": (), "split": ()}


def abstraction_entry(problem: Automaton, abstraction: Abstraction) -> dict[str, Any]:
    def entry(each: Treatment) -> dict[str, Any]:
        found = {"term": each.term, "kind": each.kind, "interval": _ends(each.interval)}
        if each.kind == "enclosed":
            found["polynomial"] = polynomial_text(each.polynomial, _NAMES)
            found["remainder"] = number_text(each.remainder)
        else:
            found["facts"] = [atom_text(fact, _NAMES) for fact in each.facts]
        return found if each.margin is None else found | {"margin": number_text(each.margin)}

    places = range(max(abstraction.errors, default=-1) + 1)
    return {
        "terms": list(map(entry, abstraction.terms)),
        "box": box_entry(problem, abstraction.box),
        "errors": _ends(tuple(map(abstraction.errors.get, places))),
        "slices": list(map(_ends, abstraction.slices)),
    }


def read_abstraction(problem: Automaton, entry: Any) -> Abstraction:
    """Only its form is checked here."""
    table(entry, "`abstraction`", (), ("terms", "box", "errors", "slices"))
    terms = listed(entry.get("terms", []), "`terms`", 2 * MOST_APPLICATIONS)
    errors = enumerate(listed(entry.get("errors", []), "`errors`"))
    slices = [
        read_interval(each, "slices") for each in listed(entry.get("slices", []), "`slices`", 1000)
    ]
    spans = tuple((low, high) for low, high in slices if low is not None and high is not None)
    if len(spans) < len(slices):
        raise ProblemError("each of `slices` needs both its ends")
    return Abstraction(
        tuple(map(_treatment, terms)),
        read_box(problem, entry.get("box", {})),
        {place: read_number(error, "errors") for place, error in errors if error is not None},
        spans,
    )


def box_entry(problem: Automaton, box: Mapping[int, Interval]) -> dict[str, Any]:
    return {problem.variables[index]: _ends(bounds) for index, bounds in box.items()}


def read_box(problem: Automaton, entry: Any) -> dict[int, Interval]:
    table(entry, "`box`", (), problem.variables)
    return {problem.variables.index(name): read_interval(own, "box") for name, own in entry.items()}


def read_interval(entry: Any, key: str) -> Interval:
    if len(listed(entry, f"`{key}`")) != 2:
        raise ProblemError(f"`{key}` needs [lower, upper], with null for no bound")
    return Interval(*(None if end is None else read_number(end, key) for end in entry))


def read_number(value: Any, key: str) -> fmpq:
    return _parser().number(value, key)


def _treatment(entry: Any) -> Treatment:
    kind = table(entry, "a term", ["kind"])["kind"]
    if not isinstance(kind, str) or kind not in _KEYS:
        raise ProblemError(f"a term's `kind` must be one of: {', '.join(_KEYS)}")
    optional = ["margin"] if kind == "enclosed" else ["margin", "facts"]
    table(entry, "a term", ("term", "kind", "interval", *_KEYS[kind]), optional)
    facts = _parser().region(listed(entry.get("facts", []), "`facts`", 100), "facts")
    if len(facts) != 1 or not isinstance(entry["term"], str):
        raise ProblemError("a term needs its text, and `facts` that are comparisons in a and t")
    return Treatment(
        entry["term"],
        kind,
        read_interval(entry["interval"], "interval"),
        _parser().polynomial(entry.get("polynomial", 0), "polynomial"),
        read_number(entry.get("remainder", 0), "remainder"),
        facts[0],
        read_number(entry["margin"], "margin") if "margin" in entry else None,
    )


def _ends(numbers: tuple[fmpq | None, ...]) -> Any:
    return [None if number is None else number_text(number) for number in numbers]


def _parser() -> Parser:
    return Parser(PLANE, dict(zip(_NAMES, PLANE.gens(), strict=True)))
