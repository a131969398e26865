"""The structure that PENBMI takes, saved in a `.mat` file.

It minimises ½ xᵀQx + fobj·x such that b_i·x <= c_i and A_0 + Σ x_k A_k + Σ x_k x_l K_kl ⪯ 0.
Rows and columns count from 0, and the variables of A and K from 1.
"""

from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np

from dcopt.bmi.problem import BMI
from dcopt.files import fields
from dcopt.files.entries import Entries
from dcopt.files.matlab import read_structure
from dcopt.support.errors import InputError


def read_penbmi(path: str | PathLike[str]) -> BMI:
    """The BMI in a `.mat` file. A quadratic objective adds one last variable that bounds it."""
    pen = _Structure(read_structure(path, "fobj"))
    with fields.errors_in(path):
        size = pen.count("vars", least=1)
        orders = pen.wholes("msizes", pen.count("mconstr"), 1, fields.LARGEST_ORDER)
        fields.check_orders(orders)
        blocks = [Entries(order) for order in orders]
        _add_matrices(pen, blocks, "ai", ("ai_idx",), size)
        if pen.numbers("ki_dim").any():
            _add_matrices(pen, blocks, "ki", ("ki_idx", "kj_idx"), size)
        blocks += _linear_rows(pen, size)
        costs = pen.numbers("fobj", size)
        if pen.numbers("q_nzs").any():
            blocks.append(_objective_bound(pen, size))
            costs = np.r_[costs, 1.0]
        return BMI(costs, [block.inequality() for block in blocks])


class _Structure:
    def __init__(self, table: dict[str, Any]) -> None:
        self._table = table

    def numbers(self, key: str, count: int | None = None) -> np.ndarray:
        if count == 0 or (count is None and key not in self._table):
            return np.empty(0)
        if key not in self._table:
            raise InputError(f"the structure lacks the field `{key}`")
        values = fields.matrix(self._table[key], key).ravel()
        if count is not None and values.size != count:
            raise InputError(f"`{key}` has {values.size} entries, but needs {count}")
        return values

    def wholes(self, key: str, count: int, least: int, most: int) -> list[int]:
        return [fields.whole(value, key, least, most) for value in self.numbers(key, count)]

    def count(self, key: str, least: int = 0) -> int:
        return self.wholes(key, 1, least, fields.MOST_VARIABLES)[0]

    def owners(self, key: str, count: int) -> list[int]:
        """For a field of `count` run lengths, the run that each listed item belongs to."""
        lengths = self.wholes(key, count, 0, fields.MOST_ENTRIES)
        if sum(lengths) > fields.MOST_ENTRIES // 10:
            raise InputError(f"`{key}` declares too many entries")
        return np.repeat(np.arange(count), lengths).tolist()


def _add_matrices(
    pen: _Structure, blocks: list[Entries], prefix: str, index_keys: tuple[str, ...], size: int
) -> None:
    block_of = pen.owners(f"{prefix}_dim", len(blocks))
    least = len(index_keys) - 1
    indices = [pen.wholes(key, len(block_of), least, size) for key in index_keys]
    matrix_of = pen.owners(f"{prefix}_nzs", len(block_of))
    rows, columns, values = (
        pen.numbers(f"{prefix}_{part}", len(matrix_of)) for part in ("row", "col", "val")
    )
    for matrix, row, column, value in zip(matrix_of, rows, columns, values, strict=True):
        block = blocks[block_of[matrix]]
        block.add(
            tuple(index[matrix] - 1 for index in indices if index[matrix]),
            fields.whole(row, f"{prefix}_row", 0, block.order - 1),
            fields.whole(column, f"{prefix}_col", 0, block.order - 1),
            value,
        )


def _linear_rows(pen: _Structure, size: int) -> Iterator[Entries]:
    count = pen.count("constr")
    rows = [Entries(1) for _ in pen.numbers("ci", count)]
    for entries, limit in zip(rows, pen.numbers("ci", count), strict=True):
        entries.add((), 0, 0, -limit)
    row_of = pen.owners("bi_dim", count)
    variables = pen.wholes("bi_idx", len(row_of), 0, size - 1)
    for row, variable, value in zip(
        row_of, variables, pen.numbers("bi_val", len(row_of)), strict=True
    ):
        rows[row].add((variable,), 0, 0, value)
    yield from rows


def _objective_bound(pen: _Structure, size: int) -> Entries:
    count, entries = pen.count("q_nzs"), Entries(1)
    rows, columns = (pen.wholes(key, count, 0, size - 1) for key in ("q_row", "q_col"))
    for row, column, value in zip(rows, columns, pen.numbers("q_val", count), strict=True):
        entries.add((row, column), 0, 0, value / 2 if row == column else value)
    entries.add((size,), 0, 0, -1.0)
    return entries
