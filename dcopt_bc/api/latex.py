"""A proof's invariant in LaTeX, for notebooks."""

import re
from collections.abc import Sequence

from dcopt_bc.kernel.automaton import Automaton, Region
from dcopt_bc.kernel.texts import region_text

_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "="}
_OPERATORS = _RELATIONS | {"and": r"\;\wedge\;", "or": r"\;\vee\;", "*": r"\,"}


def result_latex(automaton: Automaton, regions: Sequence[Region], notes: Sequence[str]) -> str:
    """The invariant of each mode on a line. Users' names appear only as text."""
    placeholders = [f"@{index}@" for index in range(len(automaton.names))]
    lines = []
    for mode, region in zip(automaton.modes, regions, strict=True):
        text = region_text(region, placeholders)
        text = re.sub(r"<=|>=|==|and|or|\*", lambda m: _OPERATORS[m[0]], text)
        text = re.sub(r"\^(\d+)", r"^{\1}", re.sub(r"(\d+)/(\d+)", r"\\tfrac{\1}{\2}", text))
        text = re.sub(r"true|false", lambda m: _text(m[0]), text)
        text = re.sub(r"@(\d+)@", lambda m: _name(automaton.names[int(m[1])]), text)
        lines.append(f"{_text(f'{mode.name}: ') * (len(regions) > 1)}{text}")
    rows = r" \\ ".join([_text("safe, with the invariant"), *lines, *map(_text, notes)])
    return rf"$\displaystyle \begin{{array}}{{l}} {rows} \end{{array}}$"


def _name(name: str) -> str:
    indexed = re.fullmatch(r"([^\W\d_])_?([0-9]*)", name)
    if not name.isidentifier():
        return rf"\mathrm{{{re.sub(r'[_*]', _escaped, name)}}}"
    if indexed is None:
        return rf"\mathit{{{name.replace('_', chr(92) + '_')}}}"
    return f"{{{indexed[1]}_{{{indexed[2]}}}}}" if indexed[2] else indexed[1]


def _escaped(match: re.Match[str]) -> str:
    return r"\_" if match[0] == "_" else r"\,"


def _text(words: str) -> str:
    """Whatever could act as markup becomes a space."""
    return r"\text{" + re.sub(r"[^\w .,:;()+=-]|_", " ", words) + "}"
