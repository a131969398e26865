"""Chooses the panels of a picture, and lays them out with a title and a legend."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dcopt import InputError
from dcopt.shared.figures import PLAIN, new_figure
from dcopt_bc.plotting.kinds import require_kind
from dcopt_bc.plotting.portrait import draw_flat
from dcopt_bc.plotting.scene import Scene
from dcopt_bc.plotting.solid import draw_solid
from dcopt_bc.plotting.subject import COLOURS, Subject
from dcopt_bc.plotting.timeline import MODE_COLOURS, draw_timeline, quantities_of

# More portraits make a picture that is too tall for Matplotlib. Beyond the other, they say too little.
_MOST_MODES, _MODES_BY_DEFAULT = 300, 9
_WIDTH, _HEIGHT = 4.8, 4.4


def draw(subject: Subject, kind: str, managed: bool) -> Figure:
    """A `managed` figure belongs to pyplot."""
    require_kind(kind)
    if kind == "phase" and len(subject.problem.modes) > _MOST_MODES:
        raise InputError(f"cannot draw the portraits of more than {_MOST_MODES} modes")
    scene = Scene(subject)
    has_phase, has_time = _suited(scene) if kind == "auto" else (kind == "phase", kind == "time")
    portraits = _portraits(scene, has_time) if has_phase else []
    count, names = len(portraits) + has_time, set[str]()
    rows, columns = (count + 2) // 3, min(count, 3)
    figure = new_figure(
        1.2 + _WIDTH * columns + 1.5 * (not portraits), 0.9 + _HEIGHT * rows, managed
    )
    places = figure.add_gridspec(rows, columns)
    for number, (mode, shown) in enumerate(portraits):
        axes = figure.add_subplot(places[number], projection="3d" if len(shown) == 3 else None)
        is_solid = len(shown) == 3
        names |= draw_solid(axes, scene, mode) if is_solid else draw_flat(axes, scene, mode, shown)
        axes.set_title(_caption(scene, mode, shown), fontsize="medium", **PLAIN)
    if has_time:
        quantities = quantities_of(scene)
        stack = places[count - 1].subgridspec(len(quantities), 1)
        names |= draw_timeline(
            [figure.add_subplot(stack[k]) for k in range(len(quantities))], scene, quantities
        )
    _add_legend(figure, scene, names, has_time)
    figure.suptitle(subject.title, fontsize="medium", **PLAIN)
    return figure


def _suited(scene: Scene) -> tuple[bool, bool]:
    """Whether to draw portraits, and runs against time."""
    problem = scene.subject.problem
    if problem.asks == "region":
        return True, False
    changes = [problem.changes(mode) for mode in range(len(problem.modes))]
    moving = sum(not all(f.is_zero() for f in own) for own in zip(*changes, strict=True))
    if moving not in (2, 3) or len(problem.modes) > _MODES_BY_DEFAULT:
        return False, True
    return True, bool(scene.subject.runs) or problem.horizon is not None


def _portraits(scene: Scene, has_time: bool) -> list[tuple[int, list[int]]]:
    """The mode and the axes of each. Beside a lone solid goes a slice through both of its sets."""
    portraits = [(mode, scene.axes) for mode in range(len(scene.automaton.modes))]
    if len(portraits) == 1 and len(scene.axes) == 3 and not has_time:
        gaps = np.abs(scene.crossing()[1] / scene.view.radius)[scene.axes]
        portraits.append((0, sorted(scene.axes[k] for k in np.argsort(-gaps, kind="stable")[:2])))
    return portraits


def _caption(scene: Scene, mode: int, shown: list[int]) -> str:
    problem = scene.automaton
    name = [problem.modes[mode].name] * (len(problem.modes) > 1)
    is_slice = len(shown) < len(problem.variables)
    return ": ".join(name + ["a slice, with the runs projected"] * is_slice)


def _add_legend(figure: Figure, scene: Scene, names: set[str], has_time: bool) -> None:
    words = {"invariant": "region"} if scene.automaton.asks == "region" else {}
    handles: list[Any] = [
        Patch(color=colour, label=words.get(name, name))
        for name, colour in COLOURS.items()
        if name in names
    ]
    modes = [f"in {mode.name:.20}" for mode in scene.automaton.modes]
    labels = modes if has_time and 1 < len(modes) <= len(MODE_COLOURS) else [scene.subject.label]
    handles += [
        Line2D([], [], color=c, label=text) for c, text in zip(MODE_COLOURS, labels, strict=False)
    ]
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1}
    legend = figure.legend(
        handles=handles, ncols=min(len(handles), 5), loc="outside lower center", **style
    )
    for text in legend.get_texts():
        text.update(PLAIN)
