"""Reads TOML as people type it."""

import re
import tomllib
from typing import Any

from dcopt_bc.problem.errors import ProblemError

# TOML allows neither curly quotes nor unquoted Greek keys, and people write both.
_PASTED = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\xa0": " ", "−": "-"})
_BARE_KEY = re.compile(r'"[^"\n]*"|\'[^\'\n]*\'|#.*|(?<!\w)(\w++)(?=[ \t]*[=.\]])')


def parse_toml(text: str) -> dict[str, Any]:
    """The document's tables. Decimals stay text, so that they can be read exactly."""
    try:
        try:
            return _loads(text)
        except tomllib.TOMLDecodeError:
            return _loads(_BARE_KEY.sub(_quoted, text.translate(_PASTED)))
    except RecursionError:
        raise ProblemError("the TOML is nested too deeply") from None
    except ValueError as error:
        hint = "; a formula needs quotes" if "Invalid value" in str(error) else ""
        raise ProblemError(f"not valid TOML: {error!s:.200}{hint}") from None


def _loads(text: str) -> dict[str, Any]:
    return tomllib.loads(text, parse_float=lambda digits: digits.replace("_", ""))


def _quoted(match: re.Match[str]) -> str:
    return match[0] if match[1] is None or match[1].isascii() else f'"{match[1]}"'
