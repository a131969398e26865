"""Chooses the reader for a BMI file."""

from os import PathLike

from dcopt.bmi.problem import BMI
from dcopt.files.bmi_json import read_bmi_json
from dcopt.files.fields import errors_in
from dcopt.files.matlab import read_structure
from dcopt.files.penbmi import from_penbmi
from dcopt.files.penlab import from_penlab
from dcopt.files.sdpa import read_sdpa
from dcopt.files.sedumi import from_sedumi
from dcopt.support.textio import format_suffix

# Each structure is known by one of its fields.
_STRUCTURES = {"fobj": from_penbmi, "Nx": from_penlab, "K": from_sedumi}


def read_bmi(path: str | PathLike[str]) -> BMI:
    """Read SDPA (`.dat-s`, `.dat`, `.sdpa`), PENBMI, PENLAB or SeDuMi (`.mat`), or else our JSON.

    Any of them may be gzipped.
    """
    suffix = format_suffix(path)
    if suffix in (".dat-s", ".dat", ".sdpa"):
        return read_sdpa(path, dense_suffix=suffix != ".dat-s")
    if suffix != ".mat":
        return read_bmi_json(path)
    marker, structure = read_structure(path, list(_STRUCTURES))
    with errors_in(path):
        return _STRUCTURES[marker](structure, path)
