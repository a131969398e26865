"""Saves a search to a JSON file, and reads it back."""

import hashlib
import json
from os import PathLike
from typing import Any

import numpy as np

from dcopt.bmi.problem import BMI
from dcopt.search.batch import Batch
from dcopt.search.node import Node
from dcopt.support.arrays import Floats
from dcopt.support.errors import InputError
from dcopt.support.textio import read_json, write_atomically

FORMAT, VERSION = "dcopt-checkpoint", 1


def save_checkpoint(path: str | PathLike[str], bmi: BMI, state: Batch) -> None:
    """Write the state of a search of `bmi`."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "problem": _fingerprint(bmi),
        "processed": state.processed,
        "floor": _numbers([state.floor])[0],
        "incumbent": None if state.incumbent is None else _numbers(state.incumbent),
        "visited": [_numbers(vector) for vector in state.visited],
        "nodes": [
            {
                "lower": _numbers(node.lower),
                "upper": _numbers(node.upper),
                "bound": _numbers([node.bound])[0],
                "depth": node.depth,
            }
            for node in state.nodes
        ],
    }
    write_atomically(path, json.dumps(document | {"checksum": _checksum(document)}))


def load_checkpoint(path: str | PathLike[str], bmi: BMI) -> Batch:
    """Read the state of a search, which must be of the same problem."""
    document = read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a dcopt checkpoint")
    if document.get("version") != VERSION:
        raise InputError(
            f"{path} has version {document.get('version')!r}; this dcopt reads {VERSION}"
        )
    # A lost node would go unnoticed and make the bound false.
    if document.pop("checksum", None) != _checksum(document):
        raise InputError(f"{path} has been changed or damaged; delete it to start again")
    stored, own = (
        np.array(document["problem"], dtype=float),
        np.array(_fingerprint(bmi), dtype=float),
    )
    if stored.shape != own.shape or not np.allclose(stored, own, rtol=1e-11, atol=0):
        raise InputError(f"{path} is the checkpoint of another problem")
    nodes = [
        Node(_vector(node["lower"]), _vector(node["upper"]), float(node["bound"]), node["depth"])
        for node in document["nodes"]
    ]
    incumbent = document["incumbent"] and _vector(document["incumbent"])
    visited = [_vector(vector) for vector in document["visited"]]
    return Batch(nodes, incumbent, visited, float(document["floor"]), None, document["processed"])


def _fingerprint(bmi: BMI) -> list[float | str]:
    """Figures that depend on the problem's functions, and not on how they are stored."""
    figures = [bmi.offset, *bmi.objective, *bmi.lower, *bmi.upper]
    for frequency in (1.0, 2.0):
        z = np.sin(frequency * np.arange(1, bmi.size + 1))
        vectors = [vector(z) for vector in (bmi.equalities, *bmi.norm_bounds)]
        for values in vectors + [constraint(z).ravel() for constraint in bmi.constraints]:
            figures.append(float(np.abs(values + 1) @ (2 + np.cos(np.arange(values.size)))))
    return _numbers(figures)


def _checksum(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def _numbers(values: Floats | list[float]) -> list[float | str]:
    return [float(value) if np.isfinite(value) else str(float(value)) for value in values]


def _vector(values: list[float | str]) -> Floats:
    return np.array([float(value) for value in values])
