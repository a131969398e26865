"""SDPA's sparse and dense formats: minimise c·x such that Σ x_i F_i − F_0 ⪰ 0."""

import logging
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from typing import NamedTuple

import numpy as np

from dcopt.bmi.problem import BMI
from dcopt.files import fields
from dcopt.files.entries import Entries
from dcopt.files.sdpa_text import Numbers, Text
from dcopt.support.arrays import Floats, Indices
from dcopt.support.errors import InputError
from dcopt.support.textio import read_text

logger = logging.getLogger(__name__)


class _Listing(NamedTuple):
    """The upper triangles of all matrices. Blocks, rows and columns count from 0."""

    matrix: Indices
    block: Indices
    row: Indices
    column: Indices
    value: Floats


def read_sdpa(path: str | PathLike[str], *, dense_suffix: bool) -> BMI:
    """The LMI problem in an SDPA file. The data show whether it is sparse or dense."""
    content = read_text(path)
    with fields.errors_in(path):
        text = Text(content)
        del content
        size = _count(text, "the number of variables", fields.MOST_VARIABLES)
        block_count = _count(text, "the number of blocks", fields.MOST_CONSTRAINTS)
        listed = text.header(block_count, "the block sizes")
        orders = fields.wholes(
            listed.values, listed.where, -fields.MOST_CONSTRAINTS, fields.LARGEST_ORDER
        )
        if not orders.all():
            raise InputError("a block has size 0")
        # A negative size means a diagonal block, which is that many scalar constraints.
        counts, entries = np.maximum(-orders, 1), Entries()
        fields.check_size(counts.sum(), 0)
        entries.new_blocks(np.repeat(np.maximum(orders, 1), counts))
        costs = text.header(size, "the objective").values
        matrix, block, row, column, value = _listing(text.body(), size, orders, dense_suffix, path)
        down = row * (orders < 0)[block]
        constraint = (np.cumsum(counts) - counts)[block] + down
        entries.add(constraint, row - down, column - down, np.where(matrix, -value, value), matrix)
        del matrix, block, row, column, value, down, constraint
        return BMI(costs, entries.inequalities())


def _count(text: Text, what: str, most: int) -> int:
    listed = text.header(1, what, is_list=False)
    return fields.whole(listed.values[0], listed.where(0), 1, most)


def _listing(
    body: Numbers, size: int, orders: Indices, dense_suffix: bool, path: str | PathLike[str]
) -> _Listing:
    """The sparse or the dense reading, whichever is valid. Else the likelier one's complaint."""
    readings: list[Callable[[Numbers, int, Indices], _Listing]] = [_sparse, _dense]
    lengths = body.per_line[body.per_line > 0]
    if dense_suffix and (body.has_braces or 2 * np.sum(lengths == 5) < lengths.size):
        readings.reverse()
    try:
        listing = readings[0](body, size, orders)
    except InputError:
        # A file that is named sparse must show its braces to count as dense.
        if dense_suffix or body.has_braces:
            with suppress(InputError):
                return readings[1](body, size, orders)
        raise
    if dense_suffix and readings[0] is _sparse:
        with suppress(InputError):
            _dense(body, size, orders)
            logger.warning("%s is read as sparse; if it is dense, put its matrices in braces", path)
    return listing


def _sparse(body: Numbers, size: int, orders: Indices) -> _Listing:
    if (wrong := np.flatnonzero((body.per_line != 0) & (body.per_line != 5))).size:
        line = body.first_line + wrong[0]
        raise InputError(f"line {line} must be `matrix block row column value`")
    table = body.values.reshape(-1, 5)

    def column_of(field: int, what: str, least: int, most: int | Indices) -> Indices:
        return fields.wholes(table[:, field], lambda k: f"{body.where(5 * k)}, {what}", least, most)

    matrix, block = column_of(0, "matrix", 0, size), column_of(1, "block", 1, orders.size) - 1
    row, column = (column_of(field, "index", 1, np.abs(orders)[block]) - 1 for field in (2, 3))
    row, column = np.minimum(row, column), np.maximum(row, column)
    if (wrong := np.flatnonzero((orders < 0)[block] & (row != column))).size:
        raise InputError(f"{body.where(5 * wrong[0])} is off the diagonal of a diagonal block")
    edges = _edges(orders)
    places = matrix * edges[-1] + edges[block] + row * np.maximum(orders, 0)[block] + column
    by_place = np.argsort(places, kind="stable")
    if (wrong := by_place[1:][np.diff(places[by_place]) == 0]).size:
        raise InputError(f"{body.where(5 * wrong.min())} repeats an entry, or its mirror image")
    return _Listing(matrix, block, row, column, table[:, 4].copy())


def _dense(body: Numbers, size: int, orders: Indices) -> _Listing:
    edges = _edges(orders)
    if body.values.size != (size + 1) * edges[-1]:
        raise InputError(
            f"{size + 1} dense matrices with these blocks have {(size + 1) * edges[-1]} numbers, "
            f"but {body.values.size} follow the objective"
        )
    table = body.values.reshape(size + 1, -1).copy()
    for number in np.flatnonzero(orders > 1):
        part = table[:, edges[number] : edges[number + 1]]
        stack = part.reshape(-1, orders[number], orders[number])
        for k in np.flatnonzero((stack != stack.swapaxes(1, 2)).any(axis=(1, 2))):
            line = body.where(k * edges[-1] + edges[number])
            fields.check_symmetric(stack[k], f"{line}, block {number + 1} of matrix {k}", 1)
            stack[k] = (stack[k] + stack[k].T) / 2
        part[:] = np.triu(stack).reshape(part.shape)
    matrix, place = table.nonzero()
    block = np.searchsorted(edges, place, side="right") - 1
    row, column = np.divmod(place - edges[block], np.abs(orders)[block])
    return _Listing(
        matrix, block, np.where(orders[block] < 0, column, row), column, table[matrix, place]
    )


def _edges(orders: Indices) -> Indices:
    """Where each block begins among the numbers of one dense matrix, and where the last ends."""
    return np.r_[0, np.cumsum(np.where(orders > 0, orders**2, -orders))]
