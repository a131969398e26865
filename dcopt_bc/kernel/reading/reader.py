"""Builds the automaton from the tables of a problem file."""

import re
from collections.abc import Iterable
from typing import Any

from dcopt_bc.kernel import limits
from dcopt_bc.kernel.automaton import (
    Automaton,
    Cell,
    Disturbance,
    Mode,
    Polynomial,
    Region,
    Template,
    Transition,
    ring_of,
)
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.errors import ProblemError, listed, nearest, table
from dcopt_bc.kernel.reading.parser import Parser
from dcopt_bc.kernel.reading.tokens import KEYWORDS, NAME, plain_name

_SETS = ("initial", "unsafe", "domain")
_SHARED = ("name", "source", "expected", "version", "constants", "disturbances", "barrier", "hints")


def read_automaton(document: Any) -> Automaton:
    """The problem that a parsed file states."""
    table(
        document, "the problem", (), ("variables", "flow", "modes", "transitions", *_SETS, *_SHARED)
    )
    if str(document.get("version", 1)).strip().removesuffix(".0") != "1":
        raise ProblemError(f"the problem has version {document['version']}; this dcopt reads 1")
    return _Reader(table(document, "the problem", ["variables"])).automaton()


def state_parser(automaton: Automaton) -> Parser:
    """A parser for polynomials in the automaton's variables and disturbances."""
    return Parser(automaton.ring, dict(zip(automaton.names, automaton.ring.gens(), strict=True)))


class _Reader:
    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document
        self._taken: set[str] = set()
        self._variables = self._declare(document["variables"], "variables")
        self._state = set(self._variables)
        if not self._variables:
            raise ProblemError("`variables` is empty")
        signals = table(document.get("disturbances", {}), "`disturbances`")
        names = self._variables + self._declare(list(signals), "disturbances")
        ring = ring_of(len(names))
        self._parser = Parser(ring, dict(zip(names, ring.gens(), strict=True)))
        constants = table(document.get("constants", {}), "`constants`")
        for name, value in zip(
            self._declare(list(constants), "constants"), constants.values(), strict=True
        ):
            self._parser.names[name] = ring.constant(
                self._parser.number(value, f"constants.{name}")
            )
        self._disturbances = tuple(
            map(self._disturbance, names[len(self._variables) :], signals.values())
        )

    def automaton(self) -> Automaton:
        document = self._document
        if "modes" in document:
            for key in {"flow", *_SETS} & document.keys():
                raise ProblemError(f"with `modes`, `{key}` belongs inside each mode")
            tables = table(document["modes"], "`modes`")
            modes = tuple(self._mode(name, mode, f"modes.{name}.") for name, mode in tables.items())
        else:
            tables = {"main": {key: document[key] for key in ("flow", *_SETS) if key in document}}
            modes = (self._mode("main", tables["main"], ""),)
        for key in ("initial", "unsafe"):
            if not any(key in mode for mode in tables.values()):
                raise ProblemError(f"the problem lacks `{key}`")
        jumps = listed(document.get("transitions", []), "`transitions`")
        indices = {name: index for index, name in enumerate(tables)}
        transitions = tuple(
            self._transition(jump, f"transitions[{number}]", indices)
            for number, jump in enumerate(jumps)
        )
        barrier = self._barrier(document["barrier"]) if "barrier" in document else None
        hints = self._hints(document.get("hints", []))
        return Automaton(self._variables, modes, transitions, self._disturbances, barrier, hints)

    def _declare(self, value: Any, key: str) -> tuple[str, ...]:
        names = value.replace(",", " ").split() if isinstance(value, str) else value
        declared = []
        for name in listed(names, f"`{key}`", limits.MOST_VARIABLES):
            if not isinstance(name, str) or not re.fullmatch(NAME, name.strip()):
                raise ProblemError(f"`{key}`: {name!r:.60} is no name; use letters, digits and _")
            declared.append(plain := plain_name(name))
            if plain in self._taken or plain.lower() in KEYWORDS or not re.fullmatch(NAME, plain):
                raise ProblemError(f"`{key}`: the name `{plain}` is already in use")
            self._taken.add(plain)
        return tuple(declared)

    def _disturbance(self, name: str, value: Any) -> Disturbance:
        key = f"disturbances.{name}"
        bounds = [self._parser.number(end, key) for end in listed(value, f"`{key}`")]
        if len(bounds) != 2 or bounds[0] > bounds[1]:
            raise ProblemError(f"`{key}` must be [lower, upper], with lower <= upper")
        return Disturbance(name, *bounds)

    def _mode(self, name: str, value: Any, prefix: str) -> Mode:
        table(value, f"mode `{name}`" if prefix else "the problem", ["flow"], _SETS)
        flow = self._assignments(value["flow"], f"{prefix}flow")
        for variable in self._variables:
            if variable not in flow:
                raise ProblemError(f'`{prefix}flow` lacks `{variable}`; for a parameter write "0"')
        initial, unsafe, domain = (
            self._region(value.get(key, key == "domain"), prefix + key) for key in _SETS
        )
        return Mode(
            name, tuple(flow[variable] for variable in self._variables), initial, unsafe, domain
        )

    def _transition(self, value: Any, key: str, modes: dict[str, int]) -> Transition:
        table(value, f"`{key}`", ("from", "to", "guard"), ["reset"])
        ends = []
        for end in ("from", "to"):
            name = str(value[end]) if str(value[end]) in modes else str(value[end]).strip()
            if name not in modes:
                raise ProblemError(
                    f"`{key}.{end}`: there is no mode `{name}`; {nearest(name, modes)}"
                )
            ends.append(modes[name])
        reset = self._assignments(value.get("reset", {}), f"{key}.reset")
        self._require_state(reset.values(), f"{key}.reset")
        values = tuple(reset.get(name, self._parser.names[name]) for name in self._variables)
        return Transition(ends[0], ends[1], self._region(value["guard"], f"{key}.guard"), values)

    def _assignments(self, value: Any, key: str) -> dict[str, Polynomial]:
        assigned = {}
        for written, text in table(value, f"`{key}`").items():
            name = plain_name(written)
            if name not in self._state:
                misplaced = name in _SETS or name in _SHARED
                hint = f"move it above [{key}]" if misplaced else nearest(name, self._variables)
                raise ProblemError(f"`{key}` has `{name:.60}`, which is not a variable; {hint}")
            if name in assigned:
                raise ProblemError(f"`{key}` gives `{name}` twice")
            assigned[name] = self._parser.polynomial(text, f"{key}.{name}")
        return assigned

    def _region(self, value: Any, key: str) -> Region:
        region = self._parser.region(value, key)
        self._require_state((atom.polynomial for cell in region for atom in cell), key)
        return region

    def _hints(self, value: Any) -> Cell:
        """Each comparison is tried on its own, however the formula joins them."""
        formulas = value if isinstance(value, list) else [value]
        regions = (self._region(each, f"hints[{k}]") for k, each in enumerate(formulas))
        return tuple(dict.fromkeys(atom for own in regions for cell in own for atom in cell))

    def _require_state(self, polynomials: Iterable[Polynomial], key: str) -> None:
        for polynomial in in_time(polynomials) if self._disturbances else ():
            if max(polynomial.degrees()[len(self._variables) :]) > 0:
                raise ProblemError(f"`{key}` uses a disturbance, which may occur in a flow only")

    def _barrier(self, value: Any) -> int | Template:
        table(value, "`barrier`", (), ("degree", "template", "unknowns"))
        if value.keys() == {"degree"}:
            degree = self._parser.number(value["degree"], "barrier.degree")
            if degree.q != 1 or not 1 <= degree <= limits.HIGHEST_DEGREE:
                raise ProblemError(
                    f"`barrier.degree` must be a whole number from 1 to {limits.HIGHEST_DEGREE}"
                )
            return int(degree.p)
        if "template" not in value or "degree" in value:
            raise ProblemError("`barrier` takes either `degree`, or `template` with its `unknowns`")
        unknowns, ring = (
            self._declare(value.get("unknowns", []), "barrier.unknowns"),
            self._parser.ring,
        )
        size, wider = ring.nvars(), ring_of(ring.nvars() + len(unknowns))
        names = {
            name: known.project_to_context(wider)
            for name, known in in_time(self._parser.names.items())
        }
        parser = Parser(wider, names | dict(zip(unknowns, wider.gens()[size:], strict=True)))
        template = parser.polynomial(value["template"], "barrier.template")
        free = []
        for index in in_time(range(size, wider.nvars())):
            part = template.derivative(index)
            if max(part.degrees()[size:]) > 0:
                raise ProblemError("`barrier.template` must be affine in its unknowns")
            free.append(part.project_to_context(ring))
        # The projection puts 0 for the unknowns.
        fixed = template.project_to_context(ring)
        polynomials = [*free, fixed]
        self._require_state(polynomials, "barrier.template")
        return Template(fixed, tuple(free))
