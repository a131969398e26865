"""Reads the variables of a `.mat` file."""

import io
import struct
import warnings
import zlib
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from dcopt.files.fields import MOST_ENTRIES
from dcopt.support.errors import InputError
from dcopt.support.textio import LARGEST_FILE, read_bytes

_COMPRESSED = 15


def read_structure(path: str | PathLike[str], marker: str) -> dict[str, Any]:
    """The fields of the structure that has the field `marker`, or the file's own variables.

    Numbers come as nested lists of rows, like those of a JSON file.
    """
    from scipy.io import loadmat

    data = read_bytes(path)
    try:
        _check_unpacked_size(data)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            variables = loadmat(io.BytesIO(data))
    except NotImplementedError:
        raise InputError(f"{path} is a v7.3 file; save it with `save -v7`") from None
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise InputError(f"{path} is not a readable .mat file: {error}") from None
    tables = [{name: value for name, value in variables.items() if not name.startswith("__")}]
    for value in tables[0].values():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            tables.append({name: value.flat[0][name] for name in value.dtype.names})
    found = [table for table in tables if marker in table]
    if len(found) != 1:
        raise InputError(f"{path} has {len(found)} structures with a field `{marker}`, not one")
    return {name: _as_lists(value) for name, value in found[0].items()}


def _as_lists(value: Any) -> Any:
    if sparse.issparse(value) and np.prod(value.shape, dtype=float) <= MOST_ENTRIES:
        value = value.toarray()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufU":
        return "(not a real matrix)"
    if value.dtype.kind == "U":
        return "".join(value.ravel())
    return value.astype(float).tolist() if value.size else []


def _check_unpacked_size(data: bytes) -> None:
    """Refuse a small file that unpacks to more than the limit."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    position, room = 128, LARGEST_FILE
    while order and position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8 + size
        unpacker, pending = zlib.decompressobj(), data[position - size : position]
        while kind == _COMPRESSED and pending and not unpacker.eof:
            room -= len(unpacker.decompress(pending, 1 << 22))
            pending = unpacker.unconsumed_tail
            if room < 0:
                raise ValueError(f"it unpacks to more than {LARGEST_FILE // 1_000_000} MB")
