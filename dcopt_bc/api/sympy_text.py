"""Between SymPy's expressions and the text of problem files."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

from flint import fmpq

from dcopt import InputError
from dcopt_bc.kernel.automaton import Atom, Automaton, Polynomial, Region


def as_text(value: Any) -> Any:
    """The same tables, with every expression, symbol and number as the text that a file would have."""
    if isinstance(value, str | bool) or value is None:
        return value
    if isinstance(value, Mapping):
        return {str(key): as_text(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(as_text, value))
    if hasattr(value, "free_symbols"):
        return _text(value)
    if isinstance(value, Real):
        # A float means the decimal that it prints as: 0.1 is 1/10.
        return _exact(value) if isinstance(value, Integral | Fraction) else repr(float(value))
    raise InputError(f"cannot use a {type(value).__name__} in a system")


def _exact(value: Any) -> str:
    """Python itself refuses to write a long integer."""
    return str(fmpq(int(value.numerator), int(value.denominator)))


def _text(expression: Any) -> str:
    import sympy

    joints = {sympy.Add: " + ", sympy.Mul: "*", sympy.Pow: "^"}
    joints |= {sympy.And: " and ", sympy.Or: " or "}
    if isinstance(expression, sympy.Poly):
        return _text(expression.as_expr())
    if isinstance(expression, sympy.Implies | sympy.Xor | sympy.Equivalent):
        return _text(expression.to_nnf())
    if isinstance(expression, sympy.Not):
        return f"(not {_text(expression.args[0])})"
    if isinstance(expression, sympy.Rel):
        return f"({_text(expression.lhs)} {expression.rel_op} {_text(expression.rhs)})"
    if type(expression) in joints:
        return f"({joints[type(expression)].join(map(_text, expression.args))})"
    if isinstance(expression, sympy.Float):
        return f"({float(expression):.15g})"
    if isinstance(expression, sympy.Function | sympy.Max | sympy.Min):
        # In capitals, a function is not taken for a variable of its name.
        name = type(expression).__name__
        is_known = not isinstance(expression, sympy.core.function.AppliedUndef)
        return f"{name.upper() if is_known else name}({', '.join(map(_text, expression.args))})"
    if expression in (sympy.pi, sympy.E):
        return "PI" if expression == sympy.pi else "EXP(1)"
    if isinstance(expression, sympy.NumberSymbol):
        raise InputError(
            f"{expression} is not rational; use a fraction near it, or a parameter between two"
        )
    if isinstance(expression, sympy.Rational):
        return f"({_exact(expression)})"
    return f"({expression})" if expression.is_Number else str(expression)


def polynomial_expression(polynomial: Polynomial, symbols: Sequence[Any]) -> Any:
    """The polynomial in SymPy."""
    import sympy

    return sympy.Add(
        *(
            sympy.Rational(int(c.p), int(c.q))
            * sympy.Mul(*(s ** int(p) for s, p in zip(symbols, powers, strict=False) if p))
            for powers, c in polynomial.terms()
        )
    )


def ring_symbols(automaton: Automaton, given: Sequence[Any]) -> list[Any]:
    """An expression for each variable of the ring, of which the first are `given`."""
    import sympy

    symbols = [*given, *map(sympy.Symbol, automaton.names[len(given) : automaton.base])]
    for each in automaton.applications:
        argument, (name, _, index) = (
            polynomial_expression(each.argument, symbols),
            each.function.partition(" "),
        )
        if name in ("root", "reciprocal"):
            symbols.append(argument ** (sympy.Rational(1, int(index)) if index else -1))
        else:
            symbols.append(
                sympy.pi if name == "pi" else getattr(sympy, name.replace("abs", "Abs"))(argument)
            )
    return symbols


def region_expression(region: Region, symbols: Sequence[Any]) -> Any:
    """The set as a SymPy condition."""
    import sympy

    def condition(atom: Atom) -> Any:
        flipped = atom.relation != "==" and atom.polynomial.leading_coefficient() < 0
        side = polynomial_expression(-atom.polynomial if flipped else atom.polynomial, symbols)
        return sympy.Rel(side, 0, atom.relation.replace(">", "<") if flipped else atom.relation)

    return sympy.Or(*(sympy.And(*map(condition, cell)) for cell in region))
