"""Parses differential dynamic logic. Programs are nodes too.

| Kind | Parts |
| "box", "diamond" | A program and a formula |
| "assign", "any" | The value, or none. The variable is the `text` |
| "ode" | Its hints, its domain, and an "assign" for each derivative |
| "loop" | Its hints and its body |
| "test", "sequence", "choice", "hints", "program" | As their names say. The last is a defined one |
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dcopt_bc.formats.expressions import TRUE, Node, negated
from dcopt_bc.formats.syntax import Syntax, Token, fault
from dcopt_bc.kernel.errors import ProblemError

_SORTS = {"Real": "=", "R": "=", "Bool": "<->", "B": "<->", "HP": "::=", "HG": "::="}


class Definition(NamedTuple):
    """Without a `body` it is a symbol that may have any value. One with a `flaw` cannot be used."""

    sort: str
    parameters: tuple[str, ...] = ()
    body: Node | None = None
    flaw: ProblemError | None = None


class Grammar(Syntax):
    def unary(self) -> Node:
        line = self.token.line
        if bracket := self.take("[", "<"):
            program = self.nested(self.program)
            self.expect("]" if bracket == "[" else ">")
            parts = program, self.nested(self.unary)
            return Node("box" if bracket == "[" else "diamond", parts, line=line)
        if quantifier := self.take("\\forall", "\\exists"):
            raise fault(line, f"the quantifier `{quantifier}` is not supported")
        return super().unary()

    def program(self) -> Node:
        options = [self._sequence()]
        while self.take("++"):
            options.append(self._sequence())
        return options[0] if len(options) == 1 else Node("choice", tuple(options))

    def _sequence(self) -> Node:
        steps = []
        while self.token.kind != "end" and self.token.text not in ("++", "}", "]", ">"):
            steps.append(self._step())
            self.take(";")
        return Node("sequence", tuple(steps)) if steps else self.unexpected("a program")

    def _step(self) -> Node:
        line = self.token.line
        if self.take("?"):
            return Node("test", (self.nested(self.formula),), line=line)
        if self.token.text == "if" and self.peek().text == "(":
            return self._conditional()
        if self.token.text == "{":
            return self._decorated(self._block())
        if self.peek().text == "'" and self.peek(2).text == "=":
            return self._ode()
        variable = self.word()
        if self.token.text == "'":
            raise fault(line, f"the assignment to `{variable}'` is not supported")
        if not self.take(":="):
            return Node("program", text=variable, line=line)
        if self.take("*"):
            return Node("any", text=variable, line=line)
        return Node("assign", (self.term(),), variable, line)

    def _block(self) -> Node:
        self.expect("{")
        body = self.nested(self.program)
        self.expect("}")
        return body.parts[0] if body.kind == "sequence" and len(body.parts) == 1 else body

    def _decorated(self, body: Node) -> Node:
        line = self.token.line
        if self.token.text == "^":
            raise fault(line, "the dual operator of games, `^@`, is not supported")
        if self.take("*"):
            return Node("loop", (self._hints(), body), line=line)
        if (hints := self._hints()).parts and body.kind == "ode":
            return Node("ode", (hints, *body.parts[1:]), line=body.line)
        return body

    def _hints(self) -> Node:
        found = list[Node]()
        while self.take("@"):
            is_hint, arguments = self.word() == "invariant", self.arguments()
            found += arguments * is_hint
        return Node("hints", tuple(found))

    def _conditional(self) -> Node:
        self.advance()
        [condition] = self.arguments()[:1] or self.unexpected("a condition")
        first = self._block()
        second = self._block() if self.take("else") else Node("test", (TRUE,))
        branches = ((condition, first), (negated(condition), second))
        return Node("choice", tuple(Node("sequence", (Node("test", (c,)), p)) for c, p in branches))

    def _ode(self) -> Node:
        line, equations = self.token.line, list[Node]()
        while not equations or self.take(","):
            variable = self.word()
            self.expect("'")
            self.expect("=")
            if any(known.text == variable for known in equations):
                raise fault(self.token.line, f"`{variable}'` is given twice")
            equations.append(Node("assign", (self.term(),), variable, self.token.line))
        domain = self.nested(self.formula) if self.take("&") else TRUE
        return Node("ode", (Node("hints"), domain, *equations), line=line)

    def definitions(self) -> Iterator[tuple[str, Definition]]:
        """Those of one statement, such as `Real a, b = 2`."""
        sort = self.word()
        if sort not in _SORTS:
            raise fault(self.token.line, f"`{sort}` is no sort; expected Real, Bool or HP")
        while True:
            symbol, parameters, body = self.word(), list[str](), None
            if self.take("("):
                while not self.take(")"):
                    self.take("Real", "R")
                    parameters.append(self.word() if self.token.kind == "name" else "")
                    if self.token.text != ")":
                        self.expect(",")
            try:
                if self.take(_SORTS[sort]):
                    body = self._step() if _SORTS[sort] == "::=" else self.formula()
                if self.token.text != ",":
                    self.finish()
            except ProblemError as flaw:
                yield symbol, Definition(sort, flaw=flaw)
                return
            yield symbol, Definition(_SORTS[sort], tuple(parameters), body)
            if not self.take(","):
                return


def declared(block: Sequence[Token]) -> dict[str, Definition]:
    """The symbols of a block. The `sort` of each is the sign that would define it."""
    found = dict[str, Definition]()
    for statement in _statements(block):
        first, *rest = statement
        if first.text == "implicit" and len(rest) > 1:
            words = f"the implicit definition of `{rest[1].text}` is not supported"
            found[rest[1].text] = Definition("=", flaw=fault(first.line, words))
        elif first.text != "import":
            found.update(Grammar(statement).definitions())
    return found


def _statements(block: Sequence[Token]) -> Iterator[list[Token]]:
    depth, own = 0, list[Token]()
    for token in (*block, None):
        if token is None or (token.text == ";" and depth <= 0):
            yield from filter(None, [own])
            own = []
        else:
            depth += (token.text in ("{", "[")) - (token.text in ("}", "]"))
            own.append(token)
