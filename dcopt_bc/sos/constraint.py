"""What a sum-of-squares program is asked to show."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from flint import fmpq

from dcopt_bc.algebra.spans import combination
from dcopt_bc.kernel.automaton import Polynomial
from dcopt_bc.sos.generators import PreparedCell

Linear: TypeAlias = Mapping[int, Polynomial]
"""The polynomial Σ z[k] · value over the items (k, value), for unknowns z."""


def linear_sum(*terms: tuple[fmpq | int, Linear]) -> dict[int, Polynomial]:
    """The sum of each weight times its polynomial."""
    total: dict[int, Polynomial] = {}
    for weight, linear in terms:
        for unknown, value in linear.items() if weight else ():
            total[unknown] = weight * value + total.get(unknown, 0)
    return total


def at_values(linear: Linear, values: Sequence[fmpq]) -> Polynomial:
    """The polynomial for these values of all the unknowns."""
    return combination([values[unknown] for unknown in linear], [*linear.values()])


class SosConstraint(NamedTuple):
    """`linear − Σ first · second` over the `products` is nonnegative on the cell.

    The bases must also cover the monomials of `also_cover`. `label` is the caller's own.
    """

    cell: PreparedCell
    linear: Linear
    products: Sequence[tuple[Linear, Linear]] = ()
    also_cover: Sequence[Polynomial] = ()
    label: Any = None
