"""Rewrites CVXPY expressions and constraints as dcopt's."""

from functools import reduce
from math import prod
from operator import add
from typing import Any

import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy import sparse

import dcopt
from dcopt.model.expression import Expression, as_expression, mapped, rearranged

_UNSUPPORTED_ATTRIBUTES = ("integer", "boolean", "complex", "imag", "hermitian", "sparsity")
_CONVEX = (
    "Pnorm",
    "PnormApprox",
    "norm1",
    "norm_inf",
    "sigma_max",
    "abs",
    "lambda_max",
    "max",
    "maximum",
)
_CONCAVE = ("min", "minimum")


class Translation:
    """Collects the variables and the constraints of one problem."""

    def __init__(self) -> None:
        self.variables: dict[int, dcopt.Variable] = {}
        self.constraints: list[dcopt.Constraint] = []

    def add(self, constraint: Any) -> None:
        """Translate one constraint."""
        kind = type(constraint).__name__
        if kind == "PSD":
            matrix = self.expression(constraint.args[0], 0)
            # CVXPY constrains the symmetric part.
            self.constraints.append(matrix + matrix.T >> 0)
        elif kind in ("Inequality", "NonPos"):
            self.constraints.append(self.expression(constraint.expr, 1) <= 0)
        elif kind == "NonNeg":
            self.constraints.append(self.expression(constraint.expr, -1) >= 0)
        elif kind in ("Equality", "Zero"):
            self.constraints.append(self.expression(constraint.expr, 0) == 0)
        elif kind == "SOC" and constraint.args[0].size == 1:
            radius, vector = (self.expression(argument, 0) for argument in constraint.args)
            self.constraints.append(dcopt.norm(vector, "fro") <= radius.reshape(()))
        else:
            raise dcopt.InputError(f"dcopt does not support CVXPY's {kind} constraint")

    def expression(self, node: Any, side: int) -> Expression:
        """The node, or a variable that bounds it: from above if `side` is 1, from below if -1."""
        kind = type(node).__name__
        if not node.variables():
            if node.value is None:
                raise dcopt.InputError(f"a parameter in `{node}` has no value")
            return as_expression(node.value).reshape(node.shape)
        if kind == "Variable":
            return self._variable(node)
        if kind == "multiply" and "Promote" in (kinds := [type(a).__name__ for a in node.args]):
            # Scalar times matrix has a much lower rank than a product entry by entry.
            scalar, other = node.args if kinds[0] == "Promote" else node.args[::-1]
            if scalar.variables() and other.variables():
                return self.expression(scalar.args[0], 0).reshape(()) * self.expression(other, 0)
        parts = [
            self.expression(
                argument,
                side * (int(node.is_incr(k)) - int(node.is_decr(k)))
                if self._passes_bounds(node)
                else 0,
            )
            for k, argument in enumerate(node.args)
        ]
        if (exact := _polynomial(kind, node, parts)) is not None:
            return exact.reshape(node.shape) if exact.shape != node.shape else exact
        if (kind in _CONVEX and side == 1) or (kind in _CONCAVE and side == -1):
            return self._bounded(kind, node, parts, side)
        where = " where it is not convex" if kind in _CONVEX + _CONCAVE else ""
        raise dcopt.InputError(f"dcopt does not support CVXPY's `{kind}`{where}, in `{node!s:.80}`")

    def _passes_bounds(self, node: Any) -> bool:
        """Whether a bound on an argument gives one on the node. A product's sign is not known."""
        varying = sum(bool(argument.variables()) for argument in node.args)
        is_product = type(node).__name__ in ("MulExpression", "multiply", "DivExpression", "kron")
        return (isinstance(node, AffAtom) and not (is_product and varying > 1)) or type(
            node
        ).__name__ in ("max", "maximum", *_CONCAVE)

    def _variable(self, node: Any) -> Expression:
        attributes = node.attributes
        for name in _UNSUPPORTED_ATTRIBUTES:
            if attributes.get(name):
                raise dcopt.InputError(f"dcopt does not support the {name} variable {node.name()}")
        if node.id not in self.variables:
            lower, upper = (
                getattr(bound, "value", bound) for bound in node.bounds or (-np.inf, np.inf)
            )
            lower = np.maximum(lower, 0.0) if attributes["nonneg"] or attributes["pos"] else lower
            upper = np.minimum(upper, 0.0) if attributes["nonpos"] or attributes["neg"] else upper
            self.variables[node.id] = variable = dcopt.Variable(
                node.shape[:1] if attributes["diag"] else node.shape,
                symmetric=any(attributes[name] for name in ("symmetric", "PSD", "NSD")),
                bounds=(lower, upper),
                name=node.name(),
            )
            if attributes["PSD"] or attributes["NSD"]:
                self.constraints.append(variable >> 0 if attributes["PSD"] else variable << 0)
        if attributes["diag"]:
            order = node.shape[0]
            return mapped(self.variables[node.id], np.eye(order**2)[:, :: order + 1], node.shape)
        return self.variables[node.id]

    def _bounded(self, kind: str, node: Any, parts: list[Expression], side: int) -> Expression:
        if getattr(node, "axis", None) is not None or (kind.startswith("Pnorm") and node.p != 2):
            raise dcopt.InputError(
                f"dcopt supports norms 1, 2 and inf, without an axis, not `{node!s:.80}`"
            )
        x, bound = parts[0], dcopt.Variable(parts[0].shape if kind == "norm1" else node.shape)
        if kind in ("Pnorm", "PnormApprox", "sigma_max"):
            self.constraints.append(dcopt.norm(x, 2 if kind == "sigma_max" else "fro") <= bound)
        elif kind == "lambda_max":
            self.constraints.append(x + x.T << 2 * bound * np.eye(x.shape[0]))
        else:
            sides = [x, -x] if kind in ("abs", "norm1", "norm_inf") else parts
            self.constraints += [
                side * (_broadcast(part, bound.shape or part.shape) - bound) <= 0 for part in sides
            ]
        return bound.sum() if kind == "norm1" else bound


def _polynomial(kind: str, node: Any, parts: list[Expression]) -> Expression | None:
    """The node, if it is a polynomial in its arguments."""
    x = parts[0]
    if kind in ("AddExpression", "multiply", "DivExpression"):
        first, *rest = (_broadcast(part, node.shape) for part in parts)
        return (
            reduce(add, rest, first)
            if kind == "AddExpression"
            else first * rest[0]
            if kind == "multiply"
            else first / rest[0]
        )
    if kind == "MulExpression":
        return x @ parts[1] if x.shape and parts[1].shape else x * parts[1]
    if kind in ("NegExpression", "transpose") and getattr(node, "axes", None) is None:
        return -x if kind == "NegExpression" else x.T
    if kind == "Promote":
        return x.reshape(()) * np.ones(node.shape)
    if kind in ("power", "Power", "PowerApprox") and getattr(node.p, "value", node.p) in (1, 2):
        return x ** int(getattr(node.p, "value", node.p))
    if kind == "quad_over_lin" and not node.args[1].variables() and not node.shape:
        return (x.reshape((-1,)) @ x.reshape((-1,))) / parts[1].reshape(())
    if kind == "QuadForm":
        return x.reshape((-1,)) @ parts[1] @ x.reshape((-1,))
    if kind in ("Hstack", "Vstack") and all(len(part.shape) == 2 for part in parts):
        return dcopt.bmat([parts] if kind == "Hstack" else [[part] for part in parts])
    if isinstance(node, AffAtom) and (
        kind not in ("kron", "conv", "convolve", "einsum") or node.is_atom_convex()
    ):
        return _by_probing(node, parts)
    return None


def _broadcast(part: Expression, shape: tuple[int, ...]) -> Expression:
    if part.shape == shape:
        return part
    return rearranged(part, np.broadcast_to(np.arange(prod(part.shape)).reshape(part.shape), shape))


def _by_probing(node: Any, parts: list[Expression]) -> Expression:
    """Any other affine atom, from its values at unit arguments."""
    base = [np.zeros(a.shape) if a.variables() else a.value for a in node.args]

    def at(values: list[Any]) -> np.ndarray:
        value = node.numeric(values)
        return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float).ravel()

    constant = at(base)
    total = as_expression(constant.reshape(node.shape))
    for k, (argument, part) in enumerate(zip(node.args, parts, strict=True)):
        if argument.variables():
            units = (
                np.eye(1, argument.size, j).reshape(argument.shape) for j in range(argument.size)
            )
            columns = [
                sparse.csc_array((at([*base[:k], unit, *base[k + 1 :]]) - constant)[:, None])
                for unit in units
            ]
            operator = sparse.hstack(columns, format="csr")
            if (np.diff(operator.indptr) == 1).all() and (operator.data == 1).all():
                total = total + rearranged(part, operator.indices.reshape(node.shape))
            else:
                total = total + mapped(part, operator, node.shape)
    return total
