"""Builds quadratic parts whose factors have as few rows as their structure allows."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.linalg import qr, solve_triangular

from dcopt.bmi.maps import MatrixMap, stack_rows
from dcopt.bmi.quadratic import QuadraticPart
from dcopt.support.arrays import Floats, Indices

_NEGLIGIBLE = 1e-13


def sum_of(parts: Iterable[QuadraticPart]) -> QuadraticPart | None:
    """The sum of quadratic parts, or None if nothing is left of it."""
    kept = [part for part in parts if part.left.value.size and part.right.value.size]
    if not kept:
        return None
    return QuadraticPart(
        stack_rows([part.left for part in kept]), stack_rows([part.right for part in kept])
    )


def from_monomials(coefficients: Mapping[tuple[int, int], Floats]) -> QuadraticPart | None:
    """Σ z_i z_j M over `coefficients[i, j] = M`, for symmetric matrices M."""
    pending = {pair: matrix for pair, matrix in coefficients.items() if matrix.any()}
    squared = {i for i, j in pending if i == j}
    among_squared = {pair: pending.pop(pair) for pair in list(pending) if squared.issuperset(pair)}
    parts = [diagonalized(part) for part in [sum_of(_stars(among_squared))] if part is not None]
    return sum_of(parts + [compressed(star) for star in _stars(pending)])


def _stars(coefficients: Mapping[tuple[int, int], Floats]) -> list[QuadraticPart]:
    """Terms z_i · Σ_j z_j M_ij, taking the variable with the most products first."""
    pending, stars = dict(coefficients), []
    while pending:
        centre = int(np.bincount(np.ravel(list(pending))).argmax())
        others: dict[int, Floats] = defaultdict(lambda: np.zeros(1))
        for pair in [pair for pair in pending if centre in pair]:
            other = sum(pair) - centre
            others[other] = others[other] + pending.pop(pair) / 2
        stack = np.array(list(others.values()))
        which, row, column = np.nonzero(stack)
        shape, diagonal = stack.shape[1:], np.unique(row)
        ones = np.ones(diagonal.size)
        left = MatrixMap(shape, diagonal, diagonal, centre * ones, ones)
        variables = np.array(list(others))[which]
        right = MatrixMap(shape, row, column, variables, stack[which, row, column])
        stars.append(QuadraticPart(left, right))
    return stars


def compressed(part: QuadraticPart) -> QuadraticPart:
    """The same function without the rows that depend linearly on other rows of their factor."""
    (left, left_keys), (right, right_keys) = _dense(part.left), _dense(part.right)
    for _ in range(2):
        if left.size and right.size:
            left, mixing = _row_basis(left)
            right = _product(mixing.T, right)
        left, right = right, left
    return QuadraticPart(
        _sparse(left, left_keys, part.order), _sparse(right, right_keys, part.order)
    )


def diagonalized(part: QuadraticPart) -> QuadraticPart:
    """The same function as a sum of signed squares, so that a convex part is seen to be convex."""
    rank = part.left.shape[0]
    both, keys = _dense(stack_rows([part.left, part.right]))
    if not both.size:
        return part
    basis, mixing = _row_basis(both)
    half = mixing[:rank].T @ mixing[rank:]
    bulk = np.abs(mixing[:rank]).T @ np.abs(mixing[rank:])
    # Scaling first keeps a small square beside a large one from being taken for rounding error.
    scale = np.sqrt((bulk + bulk.T).max(axis=1))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh((half + half.T) / np.outer(scale, scale))
    kept = np.abs(values) > _NEGLIGIBLE
    rows = _product((vectors[:, kept] * np.sqrt(np.abs(values[kept]) / 2)).T * scale, basis)
    signed = rows * np.sign(values[kept])[:, None]
    return QuadraticPart(_sparse(rows, keys, part.order), _sparse(signed, keys, part.order))


def _row_basis(matrix: Floats) -> tuple[Floats, Floats]:
    """Independent rows of `matrix`, and `mixing` with `matrix == mixing @ rows`."""
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    norms = np.maximum(np.linalg.norm(scaled, axis=1), 1e-150)
    upper, order = qr((scaled / norms[:, None]).T, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(upper.diagonal()) > _NEGLIGIBLE))
    mixing = np.zeros((len(matrix), rank))
    if rank:
        mixing[order] = solve_triangular(upper[:rank, :rank], upper[:rank]).T
    mixing[np.abs(mixing) < 1e-15] = 0.0
    return matrix[order[:rank]], mixing * norms[:, None] / norms[order[:rank]]


def _product(first: Floats, second: Floats) -> Floats:
    """A matrix product in which entries that cancel are exactly zero."""
    product = first @ second
    product[np.abs(product) <= 1e-15 * (np.abs(first) @ np.abs(second))] = 0.0
    return product


def _dense(factor: MatrixMap) -> tuple[Floats, Indices]:
    keys, position = np.unique(
        factor.variable * factor.shape[1] + factor.column, return_inverse=True
    )
    dense = np.zeros((factor.shape[0], keys.size))
    np.add.at(dense, (factor.row, position), factor.value)
    return dense, keys


def _sparse(dense: Floats, keys: Indices, order: int) -> MatrixMap:
    row, position = np.nonzero(dense)
    variable, column = np.divmod(keys[position], order)
    return MatrixMap((len(dense), order), row, column, variable, dense[row, position])
