"""Chooses the reader for a BMI file."""

from os import PathLike
from pathlib import Path

from dcopt.bmi.problem import BMI
from dcopt.files.bmi_json import read_bmi_json
from dcopt.files.penbmi import read_penbmi
from dcopt.files.sdpa import read_sdpa

_READERS = {".mat": read_penbmi, ".dat-s": read_sdpa, ".sdpa": read_sdpa, ".dat": read_sdpa}


def read_bmi(path: str | PathLike[str]) -> BMI:
    """Read SDPA sparse (`.dat-s`, `.dat`, `.sdpa`), PENBMI (`.mat`), or else our JSON format."""
    return _READERS.get(Path(path).suffix.lower(), read_bmi_json)(path)
