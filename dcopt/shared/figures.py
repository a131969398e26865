"""Makes and saves Matplotlib figures, without changing any of its settings."""

import io
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcopt.shared.files import write_atomically
from dcopt.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Users' names are text, never markup.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(width: float, height: float, managed: bool) -> "Figure":
    """A `managed` one belongs to pyplot, and so shows in a notebook or a window."""
    from matplotlib.figure import Figure

    if not managed:
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def picture_format(path: str | PathLike[str]) -> str:
    """That of the suffix, which must be one that can be drawn."""
    kind = Path(path).suffix.lower().lstrip(".") or "png"
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise InputError(f"cannot draw a .{kind} file; use .png, .pdf or .svg")
    return kind


def save(figure: "Figure", path: str | PathLike[str]) -> None:
    figure.savefig(buffer := io.BytesIO(), format=picture_format(path), dpi=130)
    write_atomically(path, buffer.getvalue())
