"""Writes polynomials and sets in the syntax that the reader takes, with exact numbers."""

from collections.abc import Sequence

from flint import fmpq

from dcopt_bc.kernel.automaton import Atom, Polynomial, Region
from dcopt_bc.kernel.terms import sparse_terms


def number_text(value: fmpq) -> str:
    """A decimal where that is exact and not much longer, and otherwise a fraction."""
    fraction = str(value)
    for places in range(1, 30 if value.q != 1 else 0):
        if (scaled := abs(value) * 10**places).q == 1:
            digits = str(scaled).rjust(places + 1, "0")
            decimal = f"{'-' * (value < 0)}{digits[:-places]}.{digits[-places:]}"
            return decimal if len(decimal) <= len(fraction) + 3 else fraction
    return fraction


def polynomial_text(polynomial: Polynomial, names: Sequence[str]) -> str:
    """The terms, from the highest degree down."""
    text = ""
    for powers, coefficient in sparse_terms(polynomial):
        factors = [names[k] if p == 1 else f"{names[k]}^{p}" for k, p in powers]
        if abs(coefficient) != 1 or not factors:
            factors.insert(0, number_text(abs(coefficient)))
        sign = (" - " if coefficient < 0 else " + ") if text else "-" * (coefficient < 0)
        text += sign + "*".join(factors)
    return text or "0"


def atom_text(atom: Atom, names: Sequence[str]) -> str:
    """The atom as a comparison with 0. An inequality reads like a barrier, B <= 0, where B leads."""
    polynomial = atom.polynomial
    if atom.relation == "==" or polynomial.leading_coefficient() > 0:
        return f"{polynomial_text(polynomial, names)} {atom.relation} 0"
    return f"{polynomial_text(-polynomial, names)} {atom.relation.replace('>', '<')} 0"


def region_text(region: Region, names: Sequence[str]) -> str:
    """A formula whose cells and atoms read back in the same order."""
    cells = [" and ".join(atom_text(atom, names) for atom in cell) or "true" for cell in region]
    return " or ".join(f"({cell})" if len(cells) > 1 else cell for cell in cells) or "false"
