"""Gives each variable of a network its part: state, constant, input or output."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from flint import fmpq

from dcopt_bc.formats.expressions import FALSE, Node, conjuncts, joined, name, number, written
from dcopt_bc.formats.spaceex.network import Location, Network, has_prime
from dcopt_bc.formats.syntax import fault
from dcopt_bc.formats.tables import Model, unused
from dcopt_bc.kernel.automaton import Region, ring_of
from dcopt_bc.kernel.elementary.ranges import Interval, narrowed
from dcopt_bc.kernel.errors import ProblemError
from dcopt_bc.kernel.reading.parser import Parser
from dcopt_bc.kernel.texts import number_text


class Dynamics:
    """Fills in the model's variables, constants and disturbances.

    A variable that has no flow anywhere is `free`: an input within bounds, or an output with a formula.
    """

    def __init__(self, network: Network, initial: Node, model: Model) -> None:
        self._model, self._constant = model, network.constant
        locations = [own for instance in network.instances for own in instance.locations]
        jumps = [own for instance in network.instances for own in instance.transitions]
        changing = {x for own in locations for x in _primed(own.flow)}
        changing |= {x for jump in jumps for x in jump.assignments}
        self._numbers: dict[str, Node] = {}
        for each in conjuncts(initial):
            variable, value = each.parts if each.kind == "==" else (each, each)
            is_new = variable.kind == "name" and variable.text not in (*changing, *model.constants)
            if (
                is_new
                and variable.text in network.constant
                and set(value.names) <= model.constants.keys()
            ):
                model.constants[variable.text], self._numbers[variable.text] = (
                    value,
                    value.given(self._numbers),
                )
        self.free = set(network.variables) - changing - network.constant
        model.variables += (
            x for x in network.variables if x not in self.free and x not in model.constants
        )
        self._known: dict[tuple[Node, ...], Interval | None] = {}
        self._inputs = {x: self._common_bounds(x, locations) for x in sorted(self.free)}

    def location(
        self, parts: Sequence[Location]
    ) -> tuple[dict[str, Node], Node, dict[str, Node], list[str]]:
        """The joint flow and domain, the outputs, and the variables with no flow."""
        line, own = parts[0].line, [c for part in parts for c in conjuncts(part.invariant)]
        outputs, bounds, domain = dict[str, Node](), dict[str, list[Node]](), list[Node]()
        for each in own:
            free = self.free.intersection(each.names) - outputs.keys()
            sides = [side for side in (each.parts, each.parts[::-1]) if each.kind == "=="]
            solved = [
                (x, e)
                for x, e in sides
                if x.kind == "name" and {x.text} == free and x.text not in e.names
            ]
            if solved:
                outputs[solved[0][0].text] = solved[0][1].given(outputs)
            elif len(free) == 1 and set(each.names) <= free | self._numbers.keys():
                bounds.setdefault(min(free), []).append(each)
            else:
                domain.append(each)
        domain += [each for x in outputs for each in bounds.pop(x, [])]
        if any(self._interval(own, name(x), line) is None for x, own in bounds.items()):
            domain = [FALSE]
        flow, is_frozen = self._flow([c for part in parts for c in conjuncts(part.flow)], line)
        flow = {x: rate.given(outputs) for x, rate in flow.items()}
        used = self.free.intersection(x for rate in flow.values() for x in rate.names)
        inputs = {x: self._input(x, bounds.get(x, []), line) for x in sorted(used)}
        loose = [x for x in self._model.variables if x not in flow and x not in self._constant]
        flow = {x: rate.given(inputs) for x, rate in flow.items()}
        return (
            flow,
            self.closed(joined("and", domain), outputs, line),
            outputs,
            [] if is_frozen else loose,
        )

    def closed(self, node: Node, outputs: Mapping[str, Node], line: int) -> Node:
        """A formula or a value with the outputs put in. It may have no input."""
        node = node.given(outputs)
        for variable in self.free.intersection(node.names):
            raise fault(line, f"the input `{variable}` is tested or stored, which is not supported")
        if has_prime(node):
            raise fault(line, "a derivative outside a flow is not supported")
        return node

    def _flow(self, constraints: list[Node], line: int) -> tuple[dict[str, Node], bool]:
        """With whether no time can pass. To what can be reached, that is as if nothing moved."""
        if FALSE in constraints:
            return {}, True
        by_variable, flow = dict[str, list[Node]](), {}
        for each in dict.fromkeys(constraints):
            if len(primed := _primed(each)) != 1:
                raise fault(each.line or line, "each part of a flow must be about one derivative")
            by_variable.setdefault(primed[0], []).append(each)
        for variable, own in by_variable.items():
            prime, sides = Node("prime", (name(variable),)), own[0].parts
            if (
                len(own) == 1
                and own[0].kind == "=="
                and prime in sides
                and not all(map(has_prime, sides))
            ):
                flow[variable] = sides[sides[0] == prime]
            elif (bounds := self._interval(own, prime, own[0].line or line)) is None:
                return {}, True
            else:
                flow[variable] = self._between(f"{variable}_rate", bounds, own[0].line or line)
        return flow, False

    def _input(self, variable: str, constraints: list[Node], line: int) -> Node:
        bounds = self._interval(constraints, name(variable), line) or Interval(fmpq(0), fmpq(0))
        if bounds == self._inputs[variable] and bounds.low is not None and bounds.high is not None:
            self._model.disturbances[variable] = _number(bounds.low), _number(bounds.high)
            return name(variable)
        return self._between(f"{variable}_share", bounds, line)

    def _between(self, wanted: str, bounds: Interval, line: int) -> Node:
        low, high = bounds
        if low is None or high is None:
            raise fault(line, f"`{wanted.rpartition('_')[0]}` needs a bound on each side")
        if low == high:
            return _number(low)
        share = unused(wanted, [*self._model.variables, *self._model.constants, *self.free])
        self._model.disturbances[share] = number(0), number(1)
        return Node("+", (_number(low), Node("*", (_number(high - low), name(share)))))

    def _common_bounds(self, variable: str, locations: Iterable[Location]) -> Interval | None:
        """Those of the first location that has any. An input keeps its name wherever it has these."""
        for own in locations:
            allowed = {variable, *self._numbers}
            about = [
                c
                for c in conjuncts(own.invariant)
                if variable in c.names and set(c.names) <= allowed
            ]
            if about:
                return self._interval(about, name(variable), own.line)
        return None

    def _interval(self, constraints: Sequence[Node], subject: Node, line: int) -> Interval | None:
        """The subject's values under linear constraints with numbers. None if there are none."""
        if (key := (subject, *constraints)) not in self._known:
            ring, own = ring_of(1), _replaced(joined("and", constraints), subject, name("ξ"))
            cells: Region = ((), ())
            with suppress(ProblemError):
                cells = Parser(ring, {"ξ": ring.gen(0)}).region(
                    written(own.given(self._numbers), {}), ""
                )
            atoms = [atom for cell in cells for atom in cell]
            if len(cells) > 1 or any(
                a.polynomial.total_degree() > 1 or a.relation == ">" for a in atoms
            ):
                words = "only closed bounds by numbers are supported, or else one equation"
                raise fault(line, f"for `{subject.names[0]}`, {words}")
            box = narrowed([Interval()], cells[0]) if cells else None
            self._known[key] = box[0] if box else None
        return self._known[key]


def _primed(node: Node) -> list[str]:
    primes = [part.parts[0] for part in node.walk() if part.kind == "prime"]
    if any(part.kind != "name" for part in primes):
        raise fault(node.line, "only a variable can have a derivative")
    return list(dict.fromkeys(part.text for part in primes))


def _replaced(node: Node, old: Node, new: Node) -> Node:
    return new if node == old else node.rebuilt(lambda part: _replaced(part, old, new))


def _number(value: fmpq) -> Node:
    return number(number_text(value))
