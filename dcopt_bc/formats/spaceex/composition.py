"""Composes a network's automata, as far as their transitions lead from the initial locations."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from dcopt_bc.formats.expressions import FALSE, TRUE, Node, conjuncts, joined, name
from dcopt_bc.formats.spaceex.configuration import Setting
from dcopt_bc.formats.spaceex.dynamics import Dynamics
from dcopt_bc.formats.spaceex.network import Network, Transition, parsed
from dcopt_bc.formats.syntax import fault, require_sorts
from dcopt_bc.formats.tables import Location, Model, unused
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.errors import nearest

Where = tuple[int, ...]
"""The location of each instance."""


def setting_formula(network: Network, setting: Setting) -> Node:
    """The formula in the network's names. `loc(a) == b` becomes an "at" with both their numbers."""

    def resolved(node: Node) -> Node:
        if node.kind == "name":
            return name(_meant(node, network.variables, "variable"))
        calls = [part for part in node.parts if (part.kind, part.text) == ("call", "loc")]
        if not calls or node.kind not in ("==", "!="):
            if (node.kind, node.text) == ("call", "loc"):
                raise fault(node.line, "write a location as loc(automaton) == name")
            return node.rebuilt(resolved)
        paths, other = (
            [each.path for each in network.instances],
            node.parts[node.parts[0] is calls[0]],
        )
        if calls[0].parts or len(paths) > 1:
            index = paths.index(_meant((*calls[0].parts, calls[0])[0], paths, "automaton"))
        else:
            index = 0
        titles = [own.name for own in network.instances[index].locations]
        if other.text not in titles:
            words = f"`{paths[index]}` has no location `{other.text:.40}`; {nearest(other.text, titles)}"
            raise fault(node.line, words)
        places = " ".join(str(k) for k, title in enumerate(titles) if title == other.text)
        return Node(node.kind, (Node("at", text=str(index)), Node("at", text=places)))

    if not setting.text.strip():
        return FALSE
    return require_sorts(resolved(parsed(setting.text, setting.line)), True, setting.line)


def composed(network: Network, initial: Node, forbidden: Node, model: Model) -> Model:
    _Composition(network, initial, forbidden, model).build()
    return model


class _Composition:
    def __init__(self, network: Network, initial: Node, forbidden: Node, model: Model) -> None:
        self._instances, self._model, self._forbidden = network.instances, model, forbidden
        self._dynamics = Dynamics(network, initial, model)
        self._initial = initial
        self._fixed = {Node("==", (name(key), value)) for key, value in model.constants.items()}
        self._names, self._pending = dict[Where, str](), deque[Where]()

    def build(self) -> None:
        for where in self._starts(self._initial, ()):
            self._mode(where)
        if not self._names:
            raise fault(0, "`initially` holds in no location")
        while self._pending:
            self._fill(self._pending.popleft())

    def _starts(self, formula: Node, chosen: Where) -> Iterator[Where]:
        if len(chosen) == len(self._instances):
            yield chosen
            return
        for place in in_time(range(len(self._instances[len(chosen)].locations))):
            if (rest := _at(formula, (*chosen, place))) != FALSE:
                yield from self._starts(rest, (*chosen, place))

    def _mode(self, where: Where) -> str:
        if where not in self._names:
            own = list(zip(self._instances, where, strict=True))
            titles = [each.locations[k].name for each, k in own if len(each.locations) > 1]
            self._names[where] = unused("-".join(titles) or "main", self._model.modes)
            self._model.modes[self._names[where]] = Location()
            self._model.require_room()
            self._pending.append(where)
        return self._names[where]

    def _fill(self, where: Where) -> None:
        parts = [each.locations[k] for each, k in zip(self._instances, where, strict=True)]
        dynamics, line, source = self._dynamics, parts[0].line, self._names[where]
        flow, domain, outputs, loose = dynamics.location(parts)
        starts = conjuncts(_at(self._initial, where).given(outputs))
        # An input can take any of its values at once, so its first one says nothing.
        kept = (c for c in starts if c not in self._fixed and not _is_about(c, dynamics.free))
        initial, unsafe = (
            dynamics.closed(f, outputs, line)
            for f in (joined("and", kept), _at(self._forbidden, where))
        )
        self._model.modes[source] = Location(flow, domain, initial, unsafe)
        count = len(self._model.jumps)
        for together in self._jumps(where):
            guard = dynamics.closed(
                joined("and", (t.guard for t in together.values())), outputs, line
            )
            reset: dict[str, Node] = {}
            for variable, value in (
                item for t in together.values() for item in t.assignments.items()
            ):
                value = dynamics.closed(value, outputs, line)
                if reset.setdefault(variable, value) != value:
                    guard = joined("and", [guard, Node("==", (reset[variable], value))])
            if guard != FALSE:
                target = tuple(
                    together[k].target if k in together else own for k, own in enumerate(where)
                )
                self._model.jumps.append((source, self._mode(target), guard, reset))
        self._model.require_room()
        # Such a variable can change at will, which matters unless nothing here or later can see it.
        seen = {x for node in (domain, unsafe, *flow.values()) for x in node.names}
        for variable in (x for x in loose if x in seen or len(self._model.jumps) > count):
            raise fault(
                line, f"`{variable}` has no flow in the location `{source}`, which is not supported"
            )

    def _jumps(self, where: Where) -> Iterator[Mapping[int, Transition]]:
        """For each jump, the transition of each instance that takes part."""
        leaving = [
            [t for t in each.transitions if t.source == k]
            for each, k in zip(self._instances, where, strict=True)
        ]
        yield from ({k: t} for k, own in enumerate(leaving) for t in own if t.label is None)
        for label in dict.fromkeys(t.label for own in leaving for t in own if t.label is not None):
            members = [k for k, each in enumerate(self._instances) if label in each.labels]
            options = ([t for t in leaving[k] if t.label == label] for k in members)
            yield from (dict(zip(members, own, strict=True)) for own in in_time(product(*options)))


def _at(formula: Node, where: Where) -> Node:
    """What is left of a formula once the first instances are in these locations."""
    if formula.kind in ("and", "or", "not"):
        return formula.rebuilt(lambda part: _at(part, where))
    if formula.parts[0].kind != "at" or int(formula.parts[0].text) >= len(where):
        return formula
    is_there = str(where[int(formula.parts[0].text)]) in formula.parts[1].text.split()
    return TRUE if is_there == (formula.kind == "==") else FALSE


def _is_about(formula: Node, variables: set[str]) -> bool:
    return bool(formula.names) and set(formula.names) <= variables


def _meant(node: Node, known: Sequence[str], kind: str) -> str:
    """The one whose path is this name, or else ends in it."""
    fitting = [own for own in known if own == node.text]
    fitting = fitting or [own for own in known if own.endswith(f".{node.text}")]
    if len(fitting) != 1:
        raise fault(node.line, f"`{node.text:.40}` is not one {kind}; {nearest(node.text, known)}")
    return fitting[0]
