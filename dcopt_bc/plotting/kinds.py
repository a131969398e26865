"""The kinds of picture. The command checks its option here, without loading Matplotlib."""

from dcopt import InputError

_KINDS = "auto", "phase", "time"


def require_kind(kind: str) -> None:
    if kind not in _KINDS:
        raise InputError(f"unknown kind of plot `{kind}`; choose one of: {', '.join(_KINDS)}")
