"""Reads the settings file that goes with a model."""

import re
from typing import NamedTuple

from dcopt_bc.formats.syntax import fault

_SETTING = re.compile(r'^[ \t]*([\w.-]+)[ \t]*=[ \t]*(?:"([^"]*)("?)|([^#\n]*))', re.MULTILINE)
_USED = ("system", "initially", "forbidden")


class Setting(NamedTuple):
    text: str
    line: int


def settings_of(text: str) -> dict[str, Setting]:
    """Those that say what the problem is. The others steer SpaceEx's own algorithms."""
    found: dict[str, Setting] = {}
    line, counted = 1, 0
    for match in _SETTING.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        key, quoted, closing, bare = match.groups()
        if (key := key.lower()) in _USED:
            if key in found or closing == "":
                raise fault(line, f"`{key}` is given twice, or lacks its closing quote")
            found[key] = Setting((bare.strip().rstrip(";") if quoted is None else quoted), line)
    if not found.get("initially", Setting("", 0)).text.strip():
        raise fault(0, "it lacks `initially`")
    return found
