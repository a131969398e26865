"""Our own BMI format."""

import json
from collections import defaultdict
from os import PathLike
from typing import Any

import numpy as np

from dcopt.bmi.maps import AffineVector
from dcopt.bmi.problem import BMI, MatrixInequality
from dcopt.files import fields
from dcopt.files.entries import Entries
from dcopt.support.arrays import Floats
from dcopt.support.errors import InputError
from dcopt.support.textio import read_json, write_atomically

VERSION = 1
_OPTIONAL = ("lower", "upper", "equalities", "norm_bounds", "offset", "names")
_LABELS = ("version", "name", "source")


def read_bmi_json(path: str | PathLike[str]) -> BMI:
    """The BMI in a JSON file."""
    document = read_json(path)
    with fields.errors_in(path):
        if isinstance(document, dict) and fields.number(document.get("version", 1), "version") != 1:
            raise InputError(f"it has version {document['version']}; this dcopt reads {VERSION}")
        fields.table(document, "the file", ("n", "minimize", "constraints"), _OPTIONAL + _LABELS)
        size = fields.whole(document["n"], "n", 1, fields.MOST_VARIABLES)
        lower, upper = (
            missing
            if document.get(key) is None
            else fields.vector(document[key], key, size, missing)
            for key, missing in (("lower", -np.inf), ("upper", np.inf))
        )
        if np.any(lower == np.inf) or np.any(upper == -np.inf):
            raise InputError("`lower` cannot be +infinity, and `upper` cannot be -infinity")
        constraints, norm_bounds = (
            enumerate(fields.items(document.get(key), key))
            for key in ("constraints", "norm_bounds")
        )
        equalities, names = document.get("equalities"), fields.items(document.get("names"), "names")
        return BMI(
            fields.vector(document["minimize"], "minimize", size),
            [_inequality(entry, f"constraints[{k}]", size) for k, entry in constraints],
            lower=lower,
            upper=upper,
            equalities=None if equalities is None else _affine(equalities, "equalities", size),
            norm_bounds=[_affine(entry, f"norm_bounds[{k}]", size) for k, entry in norm_bounds],
            offset=fields.number(document.get("offset", 0), "offset"),
            names=[str(name) for name in names] or None,
        )


def _inequality(entry: Any, key: str, size: int) -> MatrixInequality:
    fields.table(entry, f"`{key}`", ("constant",), ("linear", "quadratic"))
    terms: list[tuple[tuple[int, ...], Any, str]] = [((), entry["constant"], f"{key}.constant")]
    for part, degree, form in (("linear", 1, "[i, M]"), ("quadratic", 2, "[i, j, M]")):
        for number, term in enumerate(fields.items(entry.get(part), f"{key}.{part}")):
            where = f"{key}.{part}[{number}]"
            if not isinstance(term, list) or len(term) != degree + 1:
                raise InputError(f"`{where}` must have the form {form}")
            variables = tuple(fields.whole(index, where, 0, size - 1) for index in term[:-1])
            terms.append((variables, term[-1], where))
    entries = Entries(len(fields.matrix(*terms[0][1:])))
    for variables, rows, where in terms:
        matrix = fields.matrix(rows, where)
        if matrix.shape != (entries.order,) * 2:
            raise InputError(f"`{where}` has shape {matrix.shape}, not {(entries.order,) * 2}")
        if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max():
            raise InputError(f"`{where}` is not symmetric")
        for row, column in zip(*np.nonzero(np.triu(matrix)), strict=True):
            entries.add(variables, row, column, matrix[row, column])
    return entries.inequality()


def _affine(entry: Any, key: str, size: int) -> AffineVector:
    fields.table(entry, f"`{key}`", ("constant", "terms"))
    constant, terms = fields.vector(entry["constant"], f"{key}.constant"), []
    if not constant.size:
        raise InputError(f"`{key}.constant` is empty")
    for number, term in enumerate(fields.items(entry["terms"], f"{key}.terms")):
        where = f"{key}.terms[{number}]"
        row, variable, value = fields.vector(term, where, 3)
        row = fields.whole(row, where, 0, constant.size - 1)
        terms.append((row, fields.whole(variable, where, 0, size - 1), value))
    return AffineVector(constant, *zip(*terms, strict=True))


def write_bmi(bmi: BMI, path: str | PathLike[str]) -> None:
    """Write a BMI as JSON. Keys beyond the basic ones appear only where they are needed."""
    document: dict[str, Any] = {
        "version": VERSION,
        "n": bmi.size,
        "minimize": bmi.objective.tolist(),
        "lower": [value if np.isfinite(value) else None for value in bmi.lower.tolist()],
        "upper": [value if np.isfinite(value) else None for value in bmi.upper.tolist()],
        "constraints": [_inequality_entry(constraint) for constraint in bmi.constraints],
    }
    extras = {
        "equalities": len(bmi.equalities) and _affine_entry(bmi.equalities),
        "norm_bounds": [_affine_entry(bound) for bound in bmi.norm_bounds],
        "offset": bmi.offset,
        "names": bmi.names,
    }
    document |= {key: value for key, value in extras.items() if value}
    write_atomically(path, json.dumps(document) + "\n")


def _inequality_entry(constraint: MatrixInequality) -> dict[str, Any]:
    def listed(*terms: np.ndarray) -> list[list[Any]]:
        matrices: dict[tuple[int, ...], Floats] = defaultdict(lambda: 0 * constraint.constant)
        for *variables, row, column, value in zip(
            *(array.tolist() for array in terms), strict=True
        ):
            matrices[tuple(variables)][row, column] += value
        return [[*key, (m + np.triu(m, 1).T).tolist()] for key, m in sorted(matrices.items())]

    linear, quadratic = constraint.linear, constraint.quadratic
    return {
        "constant": constraint.constant.tolist(),
        "linear": listed(linear.variable, linear.row, linear.column, linear.value),
        "quadratic": [] if quadratic is None else listed(*quadratic.monomial_terms()),
    }


def _affine_entry(vector: AffineVector) -> dict[str, Any]:
    terms = vector.linear
    columns = terms.row.tolist(), terms.variable.tolist(), terms.value.tolist()
    return {"constant": vector.constant.tolist(), "terms": list(zip(*columns, strict=True))}
