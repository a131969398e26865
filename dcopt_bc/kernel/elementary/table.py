"""Gives each application of an elementary function a variable of the ring."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, product
from math import prod
from typing import TypeVar

from flint import fmpq

from dcopt_bc.kernel import limits
from dcopt_bc.kernel.automaton import Application, Automaton, Polynomial, mover, ring_of
from dcopt_bc.kernel.elementary.functions import function_named
from dcopt_bc.kernel.elementary.ranges import Interval, is_defined, lifted, range_of
from dcopt_bc.kernel.errors import LimitError, ProblemError
from dcopt_bc.kernel.terms import key_of, variables_of
from dcopt_bc.kernel.texts import polynomial_text

Made = TypeVar("Made")

_LONGEST_TEXT = 200_000
_EXACT = {"sin": (0, 0), "cos": (0, 1), "tan": (0, 0), "exp": (0, 1), "log": (1, 0)}
_EXACT |= {"tanh": (0, 0), "atan": (0, 0)}


class _NoRoom(Exception):
    pass


class Table:
    """The ring has `base` variables, and then room for applications.

    `touched` collects the variables of those that were asked for.
    """

    def __init__(self, base: int, room: int, known: Sequence[Application] = ()) -> None:
        self.base, self.ring, self.touched = base, ring_of(base + room), set[int]()
        self.applications = [
            replace(each, argument=each.argument.project_to_context(self.ring)) for each in known
        ]
        self._places = {
            (each.function, key_of(each.argument)): index
            for index, each in enumerate(self.applications, base)
        }

    def applied(self, function: str, argument: Polynomial) -> Polynomial:
        """The value, as a polynomial in the ring."""
        if argument.is_constant():
            number = argument.leading_coefficient()
            if (value := _exact_value(function, number)) is not None:
                return self.ring.constant(value)
        if (key := (function, key_of(argument))) not in self._places:
            if self.base + len(self.applications) == self.ring.nvars():
                raise _NoRoom
            self._require_defined(new := Application(function, argument))
            self._places[key] = self.base + len(self.applications)
            self.applications.append(new)
        self.touched.add(self._places[key])
        return self.ring.gen(self._places[key])

    def reciprocal(self, value: Polynomial) -> Polynomial:
        """One application serves all multiples of a denominator, and all powers of a variable."""
        if value.is_zero():
            raise ProblemError("division by zero")
        common = value.term_content()
        parts = [(self.ring.gen(k), int(p)) for k, p in enumerate(common.degrees()) if p > 0]
        rest = value / common
        # Which term leads must not depend on the order in which applications were met.
        is_plain = max(variables_of(rest), default=-1) < self.base
        scale = rest.leading_coefficient() if is_plain else fmpq(1)
        parts += [] if rest.is_constant() else [(rest / scale, 1)]
        factors = (self.applied("reciprocal", part) ** power for part, power in parts)
        return prod(factors, start=self.ring.constant(1 / scale))

    def power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        if not exponent.is_constant():
            return self.applied("exp", limits.product(exponent, self.applied("log", base)))
        number = exponent.leading_coefficient()
        if max(abs(number.p), number.q) > limits.HIGHEST_DEGREE and number.q > 1:
            # A decimal such as 1.337 would make a power of too high a degree.
            return self.applied("exp", number * self.applied("log", base))
        base = base if number.q == 1 else self.applied(f"root {number.q}", base)
        return limits.power(self.reciprocal(base) if number < 0 else base, abs(int(number.p)))

    def slope(self, index: int) -> Polynomial:
        """The derivative of this variable's function by its argument, away from any kink."""
        name, argument = (own := self.applications[index - self.base]).function, own.argument
        value, (kind, _, order) = self.ring.gen(index), name.partition(" ")
        rules: dict[str, Callable[[], Polynomial]] = {
            "sin": lambda: self.applied("cos", argument),
            "cos": lambda: -self.applied("sin", argument),
            "tan": lambda: 1 + value**2,
            "tanh": lambda: 1 - value**2,
            "exp": lambda: value,
            "log": lambda: self.reciprocal(argument),
            "atan": lambda: self.reciprocal(1 + limits.power(argument, 2)),
            "reciprocal": lambda: -(value**2),
            "root": lambda: self.reciprocal(value) ** (int(order) - 1) / int(order),
            "abs": lambda: self.applied("sign", argument),
            "sign": lambda: 0 * value,
        }
        return rules[kind]()

    def inside(self, variables: Iterable[int]) -> set[int]:
        """These variables, with all that their applications' arguments have."""
        return within(variables, self.base, self.applications)

    def constant(self, polynomial: Polynomial) -> Interval | None:
        """Narrow bounds on it, unless it depends on one of the `base` variables."""
        if min(self.inside(variables_of(polynomial)), default=self.base) < self.base:
            return None
        return range_of(polynomial, self._box())

    def _box(self) -> list[Interval]:
        return lifted([Interval()] * (self.base + len(self.applications)), self.applications)

    def _require_defined(self, new: Application) -> None:
        if function_named(new.function).is_total or self.constant(new.argument) is None:
            return
        if not is_defined(new, self._box()):
            name = function_named(new.function).text("x")
            raise ProblemError(f"`{name}` is not defined at this number, or too nearly so")


def within(variables: Iterable[int], base: int, applications: Sequence[Application]) -> set[int]:
    """These variables, with all that the arguments of their applications have."""
    found = set(variables)
    for index in reversed(range(base, min(base + len(applications), max(found, default=0) + 1))):
        if index in found:
            found |= variables_of(applications[index - base].argument)
    return found


def with_table(
    base: int, work: Callable[[Table], Made], known: Sequence[Application] = ()
) -> tuple[Table, Made]:
    """Do the work with a table that has room enough. A ring cannot grow, so it may begin again."""
    for room in (0, 16, 100, limits.MOST_APPLICATIONS):
        try:
            return (table := Table(base, len(known) + room, known)), work(table)
        except _NoRoom:
            continue
    raise LimitError(
        f"it applies functions more often than the limit of {limits.MOST_APPLICATIONS}"
    )


def named(applications: Sequence[Application], names: Sequence[str]) -> tuple[Application, ...]:
    """The applications with their texts. `names` are those of the ring's variables before them."""
    texts, found = list(names), []
    for each in applications:
        text = function_named(each.function).text("\0")
        word = text.partition("(")[0]
        spelling = _spelling(word, names)
        text = text.replace(word, spelling, 1).replace("\0", polynomial_text(each.argument, texts))
        if each.function == "reciprocal" and text[4:-2].isidentifier():
            text = f"(1/{text[4:-2]})"
        if len(text) > _LONGEST_TEXT:
            raise LimitError("the functions are nested too deeply to be written down")
        texts.append(text)
        found.append(replace(each, text=text))
    return tuple(found)


def extended(automaton: Automaton, work: Callable[[Table], Made]) -> tuple[Automaton, Made]:
    """The automaton with the applications that the work asks for added, and what the work makes.

    That is in the table's own ring, which may be larger.
    """
    table, made = with_table(automaton.base, work, automaton.applications)
    if len(table.applications) == len(automaton.applications):
        return automaton, made
    size = automaton.base + len(table.applications)
    applications = named(table.applications, automaton.names[: automaton.base])
    same = mover({k: k for k in range(automaton.ring.nvars())}, size)
    own = (replace(a, argument=a.argument.project_to_context(ring_of(size))) for a in applications)
    return replace(automaton.mapped(same), applications=tuple(own)), made


def _spelling(word: str, names: Sequence[str]) -> str:
    """A function's name in letters of such case that it cannot be read back as a variable."""
    mixed = map("".join, product(*zip(word, word.upper(), strict=True)))
    for spelling in chain((word, word.upper(), word.title()), mixed):
        if spelling not in names:
            return spelling
    raise ProblemError(f"each spelling of `{word}` is the name of a variable; rename one of them")


def _exact_value(function: str, number: fmpq) -> fmpq | None:
    kind, _, order = function.partition(" ")
    if kind == "root" and number >= 0:
        root = fmpq(number.p.root(int(order)), number.q.root(int(order)))
        return root if root ** int(order) == number else None
    if kind in _EXACT and number == _EXACT[kind][0]:
        return fmpq(_EXACT[kind][1])
    return abs(number) if kind == "abs" else None
