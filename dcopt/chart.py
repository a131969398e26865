"""Draws how a solve's objective and bound moved with time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dcopt.shared.figures import PLAIN, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Seconds, and the figure that holds from then on.
Course = Sequence[tuple[float, float]]


def draw(objectives: Course, bounds: Course, end: float, title: str, managed: bool) -> "Figure":
    """Each is a staircase up to the time `end`."""
    figure = new_figure(7.0, 4.2, managed)
    axes = figure.subplots()
    for course, label, colour in ((objectives, "best objective", "C0"), (bounds, "bound", "C1")):
        if course:
            times, values = np.array([*course, (max(end, course[-1][0]), course[-1][1])]).T
            axes.step(times, values, where="post", color=colour, label=f"{label} {values[-1]:.6g}")
            marked = slice(-1) if len(course) <= 60 else slice(0)
            axes.plot(times[marked], values[marked], ".", color=colour)
    values = np.array([value for _, value in (*objectives, *bounds)])
    if values.size:
        axes.legend()
        axes.ticklabel_format(useOffset=False)
        # A first point far from the rest would flatten them.
        middle = np.median(np.abs(values))
        if 0 < 100 * middle < np.abs(values).max():
            scale = {} if values.min() > 0 else {"linthresh": middle}
            axes.set_yscale("symlog" if scale else "log", **scale)
    else:
        axes.text(0.5, 0.5, "no point and no bound", ha="center", transform=axes.transAxes)
    axes.set(xlabel="seconds", ylabel="objective", xlim=(0, 1.02 * end or 1.0))
    axes.set_title(title, **PLAIN)
    axes.grid(alpha=0.25)
    return figure
