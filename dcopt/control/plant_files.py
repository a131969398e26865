"""Reads a plant from a JSON or `.mat` file."""

from os import PathLike
from pathlib import Path
from typing import Any

from dcopt.control.plant import SIGNALS, Plant
from dcopt.files import fields
from dcopt.files.matlab import read_structure
from dcopt.support.textio import read_json

_MOST_STATES = 1000


def read_plant(path: str | PathLike[str]) -> Plant:
    """The plant with the file's matrices A, B and C, any of the others, and optionally `dt`."""
    if Path(path).suffix.lower() == ".mat":
        variables = read_structure(path, "A")
        # A workspace holds other things too, and MATLAB calls the sampling time Ts.
        names = {name: name for name in (*SIGNALS, "dt")} | {"Ts": "dt", "D": "D22"}
        document = {names[name]: value for name, value in variables.items() if name in names}
    else:
        document = read_json(path)
    with fields.errors_in(path):
        fields.table(document, "the plant", "ABC", [*SIGNALS, "dt", "name", "source"])
        matrices: dict[str, Any] = {}
        for name in SIGNALS.keys() & document.keys():
            value = document[name]
            is_flat = isinstance(value, list) and not any(isinstance(row, list) for row in value)
            read = fields.vector if is_flat or value is None else fields.matrix
            matrices[name] = read(value, name)
        fields.whole(len(matrices["A"]), "the order of A", 1, _MOST_STATES)
        dt = 1.0 if document.get("dt") is True else document.get("dt") or 0.0
        return Plant(
            **matrices, dt=fields.vector(fields.matrix(dt, "dt").ravel().tolist(), "dt", 1)[0]
        )
