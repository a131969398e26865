"""Reads a model's components, and puts the parameters of each instance into its automaton."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from lxml import etree

from dcopt_bc.formats.expressions import TRUE, Node, conjuncts, name
from dcopt_bc.formats.syntax import Syntax, fault, require_sorts, tokens
from dcopt_bc.kernel.errors import LimitError, nearest

_FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "ln", "sqrt", "tanh", "atan", "abs", "min", "max")
_MOST_INSTANCES = 200


@dataclass(frozen=True)
class Location:
    name: str
    invariant: Node
    flow: Node
    line: int


@dataclass(frozen=True)
class Transition:
    source: int
    target: int
    label: str | None
    guard: Node
    assignments: Mapping[str, Node]


@dataclass(frozen=True)
class Instance:
    """An automaton in the names of the whole network. It takes part in each jump with its `labels`."""

    path: str
    locations: list[Location]
    transitions: list[Transition]
    labels: set[str]


@dataclass
class Network:
    """`constant` has those of the `variables` that some component declares so."""

    variables: list[str] = field(default_factory=list)
    constant: set[str] = field(default_factory=set)
    instances: list[Instance] = field(default_factory=list)


class Expressions(Syntax):
    """With `x := value`, which is read as `x' == value`."""

    def unary(self) -> Node:
        if self.peek().text != ":=":
            return super().unary()
        variable = name(self.word(), line := self.advance().line)
        return Node("==", (Node("prime", (variable,)), self.term()), line=line)


def parsed(text: str | None, line: int) -> Node:
    if not (text or "").strip():
        return TRUE
    syntax = Expressions(tokens(text or "", line))
    node = syntax.formula()
    syntax.finish()
    for call in (part for part in node.walk() if part.kind in ("call", "<->")):
        if call.text not in (*_FUNCTIONS, "loc"):
            raise fault(call.line, f"`{call.text or call.kind:.40}` is not supported")
    return node


def network_of(text: str, system: str) -> Network:
    """`system` names a component. It can be wrong or empty if only one is bound by no other."""
    components = {own.get("id", ""): own for own in _children(_root(text), "component")}
    if system not in components:
        bound = {
            bind.get("component") for own in components.values() for bind in _children(own, "bind")
        }
        tops = [key for key in components if key not in bound]
        if len(tops) != 1:
            raise fault(0, f"there is no component `{system:.40}`; {nearest(system, components)}")
        [system] = tops
    network = Network()
    _Binder(components, network).bind(system, "", {}, {}, ())
    if not network.instances:
        raise fault(components[system].sourceline, f"the component `{system:.40}` has no location")
    return network


def _root(text: str) -> Any:
    # The text is decoded already, and a declaration may name another encoding.
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda match: "\n" * match[0].count("\n"), text)
    parser = etree.XMLParser(
        resolve_entities=False,
        no_network=True,
        load_dtd=False,
        remove_comments=True,
        remove_pis=True,
    )
    try:
        root = etree.fromstring(text, parser)
    except (etree.XMLSyntaxError, ValueError) as error:
        raise fault(0, f"not valid XML: {error!s:.200}") from None
    if root.getroottree().docinfo.doctype:
        raise fault(0, "a model may have no DOCTYPE, since entities are not read")
    if root.tag.rpartition("}")[2] != "sspaceex":
        raise fault(root.sourceline, "this is no SpaceEx model: its root is not `sspaceex`")
    return root


def _children(element: Any, tag: str) -> Iterator[Any]:
    return element.iterchildren(f"{{*}}{tag}")


class _Binder:
    def __init__(self, components: Mapping[str, Any], network: Network) -> None:
        self._components, self._network, self._count = components, network, 0

    def bind(
        self,
        key: str,
        path: str,
        maps: Mapping[str, Any],
        outer: Mapping[str, Node],
        above: tuple[str, ...],
    ) -> None:
        """A parameter that no map names is the `outer` one of its name, unless it is local."""
        component, scope, labels = self._components[key], dict[str, Node](), set[str]()
        self._count += 1
        if self._count > _MOST_INSTANCES:
            raise LimitError(f"the network has over {_MOST_INSTANCES} instances")
        for parameter in _children(component, "param"):
            own, line = parameter.get("name", "").strip(), parameter.sourceline
            if (parameter.get("d1", "1"), parameter.get("d2", "1")) != ("1", "1"):
                raise fault(line, f"`{own:.40}` is a matrix, which is not supported")
            if own in maps:
                scope[own] = _term(maps[own], outer)
            elif own in outer and parameter.get("local") != "true":
                scope[own] = outer[own]
            else:
                scope[own] = name(f"{path}.{own}".lstrip("."))
            if parameter.get("type") == "label":
                labels.add(own)
            elif scope[own].kind == "name":
                self._declare(scope[own].text, parameter.get("dynamics") == "const")
        for stray in maps.keys() - scope.keys():
            raise fault(maps[stray].sourceline, f"`{key:.40}` has no parameter `{stray:.40}`")
        if any(True for _ in _children(component, "location")):
            self._network.instances.append(_instance(component, path or key, scope, labels))
        for bind in _children(component, "bind"):
            inner, own = bind.get("component", ""), f"{path}.{bind.get('as', '')}".lstrip(".")
            if inner not in self._components or inner in (*above, key):
                raise fault(
                    bind.sourceline, f"the component `{inner:.40}` is missing, or binds itself"
                )
            if any(known.path == own for known in self._network.instances):
                raise fault(bind.sourceline, f"two instances have the name `{own:.40}`")
            given = {each.get("key", "").strip(): each for each in _children(bind, "map")}
            self.bind(inner, own, given, scope, (*above, key))

    def _declare(self, variable: str, is_constant: bool) -> None:
        if variable not in self._network.variables:
            self._network.variables.append(variable)
        self._network.constant.update([variable] * is_constant)


def _instance(component: Any, path: str, scope: Mapping[str, Node], labels: set[str]) -> Instance:
    def formula(element: Any, tag: str) -> Node:
        own = [
            _scoped(parsed(each.text, each.sourceline), scope) for each in _children(element, tag)
        ]
        return require_sorts(
            Node("and", tuple(own)).rebuilt(lambda part: part), True, element.sourceline
        )

    places, locations, transitions = {}, list[Location](), []
    for own in _children(component, "location"):
        if own.get("id") in places:
            raise fault(own.sourceline, "two locations have the same `id`")
        places[own.get("id")] = len(locations)
        title = own.get("name", own.get("id", "")).strip()
        locations.append(
            Location(title, formula(own, "invariant"), formula(own, "flow"), own.sourceline)
        )
    for own in _children(component, "transition"):
        if not {own.get("source"), own.get("target")} <= places.keys():
            raise fault(own.sourceline, "a transition's `source` or `target` is no location")
        for urgent in (key for key in ("asap", "timedriven") if own.get(key) == "true"):
            raise fault(own.sourceline, f"an urgent transition (`{urgent}`) is not supported")
        label = "".join(each.text or "" for each in _children(own, "label")).strip()
        ends = places[own.get("source")], places[own.get("target")]
        assignments = _assignments(formula(own, "assignment"), own.sourceline)
        shared = scope[label].text if label in labels else None
        transitions.append(Transition(*ends, shared, formula(own, "guard"), assignments))
    return Instance(path, locations, transitions, {scope[label].text for label in labels})


def _assignments(formula: Node, line: int) -> dict[str, Node]:
    """From `x := e`, `x' == e` and `x = e`."""
    found: dict[str, Node] = {}
    for each in conjuncts(formula):
        target, value = each.parts if each.kind == "==" else (each, each)
        target = target.parts[0] if target.kind == "prime" else target
        if target.kind != "name" or target.text in found or has_prime(value):
            raise fault(each.line or line, "an assignment must give each variable one value")
        found[target.text] = value
    return found


def has_prime(node: Node) -> bool:
    return any(part.kind == "prime" for part in node.walk())


def _term(element: Any, scope: Mapping[str, Node]) -> Node:
    node = parsed(element.text, element.sourceline)
    return require_sorts(_scoped(node, scope), False, element.sourceline)


def _scoped(node: Node, scope: Mapping[str, Node]) -> Node:
    for part in node.walk():
        if (part.kind == "name" and part.text not in scope) or (part.kind, part.text) == (
            "call",
            "loc",
        ):
            raise fault(
                part.line, f"`{part.text:.40}` is no parameter here; {nearest(part.text, scope)}"
            )
    return node.given(scope)
