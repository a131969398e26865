"""Writes an entry's definitions out, and refuses what we cannot prove."""

from collections.abc import Mapping
from contextlib import suppress

from dcopt_bc.formats.expressions import Node, joined, name, negated, number
from dcopt_bc.formats.kyx.grammar import Definition
from dcopt_bc.formats.syntax import fault, require_sorts
from dcopt_bc.kernel.errors import ProblemError

_FUNCTIONS = dict.fromkeys(
    ("sin", "cos", "tan", "exp", "sqrt", "tanh", "abs", "arctan", "log", "ln"), 1
)
_FUNCTIONS |= {"min": 2, "max": 2, "pi": 0}


class Expansion:
    """`constants` collects the symbols that are defined as numbers, which keep their names."""

    def __init__(self, definitions: Mapping[str, Definition]) -> None:
        self._definitions, self._open = definitions, list[str]()
        self.constants: dict[str, Node] = {}

    def __call__(self, node: Node, arguments: Mapping[str, Node]) -> Node:
        """The node with these values for the parameters of the definition that it is in."""
        if node.kind == "diamond":
            raise fault(node.line, "the diamond modality <...> is not supported")
        if node.kind == "prime":
            raise fault(node.line, "a prime outside a differential equation is not supported")
        if node.kind == "name" and node.text in arguments:
            return arguments[node.text]
        if node.kind in ("name", "call", "program"):
            return self._symbol(node, tuple(self(part, arguments) for part in node.parts))
        if node.kind == "hints":
            return Node("hints", tuple(self._usable(node, arguments)))
        if node.kind in ("assign", "any"):
            known = self._definitions.get(node.text)
            if node.text in arguments or (known and (known.body or known.flaw or known.parameters)):
                raise fault(node.line, f"`{node.text}` has a definition, and cannot be changed")
        node = node.rebuilt(lambda part: self(part, arguments))
        if node.kind == "<->":
            if any(part.kind == "box" for part in node.walk()):
                raise fault(node.line, "an equivalence `<->` with a modality is not supported")
            both = (node.parts, map(negated, node.parts))
            return joined("or", (joined("and", parts) for parts in both))
        return node

    def _usable(self, hints: Node, arguments: Mapping[str, Node]) -> list[Node]:
        """A hint that speaks of old values or derivatives is left out."""
        found = []
        for hint in hints.parts:
            with suppress(ProblemError):
                found.append(require_sorts(self(hint, arguments), True, 0))
        return found

    def _symbol(self, node: Node, values: tuple[Node, ...]) -> Node:
        symbol, own = node.text, self._definitions.get(node.text)
        if own is None and node.kind == "call" and _FUNCTIONS.get(symbol) == len(values):
            return Node("call", values, symbol, node.line)
        if own is None and node.kind == "call" and symbol == "e" and not values:
            return Node("call", (number(1),), "exp")
        if own is not None and own.flaw is not None:
            raise own.flaw
        if own is None or own.body is None:
            if values or node.kind == "program" or (own is not None and own.sort != "="):
                if _FUNCTIONS.get(symbol) == len(values) and symbol in ("abs", "min", "max"):
                    return Node("call", values, symbol, node.line)
                raise fault(node.line, f"`{symbol:.40}` has no definition, which is not supported")
            return name(symbol, node.line)
        if symbol in self._open or len(values) != len(own.parameters):
            raise fault(
                node.line, f"`{symbol:.40}` uses itself, or has the wrong number of arguments"
            )
        if (own.sort == "::=") != (node.kind == "program"):
            raise fault(node.line, f"`{symbol:.40}` is of another sort than belongs here")
        self._open.append(symbol)
        try:
            body = self(own.body, dict(zip(own.parameters, values, strict=True)))
        finally:
            self._open.pop()
        if own.sort == "=" and not values and set(body.names) <= self.constants.keys():
            self.constants.setdefault(symbol, require_sorts(body, False, node.line))
            return name(symbol, node.line)
        return body
