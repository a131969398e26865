"""SDPA's sparse format: minimise c·x such that Σ x_i F_i − F_0 ⪰ 0."""

import re
from collections.abc import Iterator
from os import PathLike

from dcopt.bmi.problem import BMI
from dcopt.files import fields
from dcopt.files.entries import Entries
from dcopt.support.errors import InputError
from dcopt.support.textio import read_text

_Lines = Iterator[tuple[str, list[str]]]


def read_sdpa(path: str | PathLike[str]) -> BMI:
    """The LMI problem in an SDPA sparse file."""
    lines = _lines(read_text(path))
    with fields.errors_in(path):
        size = _count(lines, "the number of variables")
        block_count = _count(lines, "the number of blocks")
        orders = [
            fields.whole(word, where, -100_000, fields.LARGEST_ORDER)
            for where, word in _header(lines, block_count, "the block sizes")
        ]
        if 0 in orders:
            raise InputError("a block has size 0")
        fields.check_orders(
            [order if order > 0 else int((-500 * order) ** 0.5) for order in orders]
        )
        costs = [
            fields.number(word, where) for where, word in _header(lines, size, "the objective")
        ]
        # A negative size means a diagonal block, which is that many scalar constraints.
        blocks = [[Entries(max(order, 1)) for _ in range(max(-order, 1))] for order in orders]
        seen = set()
        for where, words in lines:
            if len(words) != 5:
                raise InputError(f"{where} must be `matrix block row column value`")
            variable = fields.whole(words[0], f"{where}, matrix", 0, size)
            block = fields.whole(words[1], f"{where}, block", 1, block_count) - 1
            row, column = sorted(
                fields.whole(word, f"{where}, index", 1, abs(orders[block])) - 1
                for word in words[2:4]
            )
            if (variable, block, row, column) in seen:
                raise InputError(f"{where} repeats an entry, or its mirror image")
            seen.add((variable, block, row, column))
            entries = blocks[block][0]
            if orders[block] < 0:
                if row != column:
                    raise InputError(f"{where} is off the diagonal of a diagonal block")
                entries, row, column = blocks[block][row], 0, 0
            value = fields.number(words[4], where)
            entries.add(
                (variable - 1,) if variable else (), row, column, -value if variable else value
            )
        return BMI(costs, [entries.inequality() for block in blocks for entries in block])


def _lines(text: str) -> _Lines:
    for number, line in enumerate(text.split("\n"), 1):
        data = re.split(r'["*=]', line, maxsplit=1)[0]
        # Fortran writes exponents with D.
        words = re.sub(r"[,(){}]", " ", re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", data)).split()
        if words:
            yield f"line {number}", words


def _count(lines: _Lines, what: str) -> int:
    [(where, word)] = _header(lines, 1, what)
    return fields.whole(word, where, 1, fields.MOST_VARIABLES)


def _header(lines: _Lines, count: int, what: str) -> list[tuple[str, str]]:
    """The next `count` words. They may span lines, and a remark may follow the last."""
    found: list[tuple[str, str]] = []
    for where, words in lines:
        missing = count - len(found)
        if len(words) > missing and re.match(r"[-+.]?\d", words[missing]):
            raise InputError(f"{where}: {what} should be {count} numbers, but more follow")
        found += [(f"{where}, {what}", word) for word in words[:missing]]
        if len(found) == count:
            return found
    raise InputError(f"the file ends before {what}")
