"""Draws one mode's field, sets, invariant and runs in a plane, or for one variable on a line."""

from typing import Any

import numpy as np

from dcopt.shared.figures import PLAIN
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.kernel.automaton import Region
from dcopt_bc.plotting.scene import Scene
from dcopt_bc.plotting.subject import COLOURS, EDGE, FIELD

_RUN = {"color": "black", "marker": "o", "markersize": 2.5, "markevery": [0], "zorder": 4}
_STREAMS = {"color": FIELD, "linewidth": 0.5, "density": 0.9, "arrowsize": 0.7}
# In the view's radii. Longer sample orbits would merge into a blot.
_LONGEST_ORBIT = 6.0


def sets_of(scene: Scene, mode: int) -> dict[str, Region]:
    own = scene.automaton.modes[mode]
    sets = {"initial": own.initial, "unsafe": own.unsafe}
    return sets if scene.regions is None else {"invariant": scene.regions[mode], **sets}


def label(axes: Any, scene: Scene, shown: list[int]) -> None:
    for letter, axis in zip("xyz", shown, strict=False):
        centre, radius = scene.view.centre[axis], scene.view.radius[axis]
        getattr(axes, f"set_{letter}lim")(centre - radius, centre + radius)
        getattr(axes, f"set_{letter}label")(scene.automaton.variables[axis], **PLAIN)


def draw_flat(axes: Any, scene: Scene, mode: int, shown: list[int]) -> set[str]:
    """The names of the sets that appear. One variable is drawn with its change against it."""
    grid, first, sets = scene.grid(400, shown), shown[0], sets_of(scene, mode)

    def placed(points: Floats) -> tuple[Floats, Floats]:
        if len(shown) == 1:
            return points[..., first], scene.velocity(mode, points)[..., first]
        return points[..., first], points[..., shown[1]]

    domain, names = scene.height(scene.automaton.modes[mode].domain, grid) + 1e-9, set()
    # A domain without interior would grey out everything.
    domain = domain if (domain > 0).sum() > 2 else np.ones_like(domain)
    heights = {name: np.minimum(scene.height(own, grid), domain) for name, own in sets.items()}
    for name, height in {"outside the domain": -domain, **heights}.items():
        mask = height > 0
        if len(shown) == 1:
            band = {"alpha": 0.7, "lw": 0, "transform": axes.get_xaxis_transform()}
            axes.fill_between(grid[:, first], 0, 1, where=mask, color=COLOURS[name], **band)
        elif mask.any():
            axes.contourf(*placed(grid), height, [0, np.inf], colors=[COLOURS[name]], alpha=0.85)
            if name == "invariant" and not mask.all():
                axes.contour(*placed(grid), height, [0], colors=EDGE, linewidths=1.2)
        if mask.any():
            names.add(name)
        if name in sets and mask.sum() < 3 and len(dots := scene.points(sets[name], 300)):
            colour = EDGE if name == "invariant" else COLOURS[name]
            axes.scatter(
                *placed(dots),
                s=9 if len(np.unique(dots, axis=0)) > 9 else 50,
                color=colour,
                zorder=5,
            )
            names.add(name)
    if len(shown) == 1:
        axes.axhline(0, color=FIELD, linewidth=0.6)
        axes.plot(*placed(grid), color=FIELD)
        name, is_stepped = scene.automaton.variables[first], scene.automaton.is_discrete
        axes.set_ylabel(f"change of {name}" if is_stepped else f"d{name}/dt", **PLAIN)
    elif not scene.automaton.is_discrete:
        coarse = scene.grid(60, shown)
        speeds = np.nan_to_num(scene.velocity(mode, coarse))
        axes.streamplot(*placed(coarse), *(speeds[..., axis] for axis in shown), **_STREAMS)
    _draw_runs(axes, scene, mode, placed)
    label(axes, scene, shown)
    return names


def _draw_runs(axes: Any, scene: Scene, mode: int, placed: Any) -> None:
    """A map's states are dots, which a faint line joins. A jump within the mode is dotted."""
    width = 1.3 if len(scene.runs) == 1 else 0.7
    steps = {"markevery": 1, "markersize": 1.8, "linewidth": 0.25}
    style = _RUN | (steps if scene.automaton.is_discrete else {"linewidth": width})
    longest = _LONGEST_ORBIT if scene.automaton.is_discrete and len(scene.runs) > 1 else np.inf
    for run in scene.runs:
        for before, leg in zip([None, *run], run, strict=False):
            if leg.mode == mode:
                moves = np.abs(np.diff(leg.points, axis=0)) / scene.view.radius
                kept = np.searchsorted(moves.max(axis=1).cumsum(), longest) + 2
                axes.plot(*placed(leg.points[:kept]), **style)
            if before is not None and before.mode == leg.mode == mode:
                ends = np.array([before.points[-1], leg.points[0]])
                axes.plot(*placed(ends), ":", color="black", linewidth=width / 2)
