"""Draws runs against time: the quantities that the unsafe set is about, and some states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import fmpq

from dcopt.shared.figures import PLAIN
from dcopt_bc.algebra.monomials import ONE, terms_of
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.scales import overall_frame
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.clock import latest
from dcopt_bc.kernel.terms import key_of
from dcopt_bc.kernel.texts import polynomial_text
from dcopt_bc.plotting.scene import Scene, height_of
from dcopt_bc.plotting.subject import COLOURS, EDGE, FIELD

MODE_COLOURS = "black", "#7570b3", "#e6ab02", "#66a61e", "#e7298a", "#a6761d"
_MOST_PANELS, _MOST_CELLS, _LONGEST_LABEL, _BOLD = 4, 40, 26, 2
# Without an end of their own, runs are shown until most have gone this share of their way.
_WAY = 0.97


@dataclass
class Quantity:
    """A polynomial, and its unsafe intervals. One is "unsafe" if it is enough on its own."""

    polynomial: Polynomial
    bands: dict[tuple[float, float], str] = field(default_factory=dict)


def quantities_of(scene: Scene) -> list[Quantity]:
    """Those of the unsafe set, and then state variables, a few in all."""
    modes, found = scene.automaton.modes, dict[str, Quantity]()
    for cell in [*dict.fromkeys(cell for mode in modes for cell in mode.unsafe)][:_MOST_CELLS]:
        own = _intervals(cell)
        is_enough = len(own) == 1 and all(cell in mode.unsafe for mode in modes)
        for key, (polynomial, band) in own.items():
            bands = found.setdefault(key, Quantity(polynomial)).bands
            bands[band] = "unsafe" if is_enough else bands.get(band, "unsafe if more holds")
    states = [scene.automaton.ring.gen(axis) for axis in scene.axes]
    others = [Quantity(x) for x in states if key_of(x) not in found]
    return [*found.values(), *others][:_MOST_PANELS]


def _intervals(cell: Cell) -> dict[str, tuple[Polynomial, tuple[float, float]]]:
    """The cell as an interval for each of some polynomials, which have no constant term."""
    found: dict[str, tuple[Polynomial, tuple[float, float]]] = {}
    for atom in (atom for atom in cell if not atom.polynomial.is_constant()):
        quantity, band = _interval(atom)
        known = found.get(key_of(quantity), (quantity, band))[1]
        found[key_of(quantity)] = quantity, (max(band[0], known[0]), min(band[1], known[1]))
    return found


def _interval(atom: Atom) -> tuple[Polynomial, tuple[float, float]]:
    leading = atom.polynomial.leading_coefficient()
    constant = terms_of(atom.polynomial).get(ONE, fmpq(0))
    end = float(-constant / leading)
    band = (end, end) if atom.relation == "==" else (end, np.inf) if leading > 0 else (-np.inf, end)
    return (atom.polynomial - constant) / leading, band


def draw_timeline(panels: Sequence[Any], scene: Scene, quantities: Sequence[Quantity]) -> set[str]:
    """One panel for each quantity. The names of the sets that appear."""
    end, names = _end(scene), set[str]()
    for axes, quantity in zip(panels, quantities, strict=True):
        seen = _draw_runs(axes, scene, quantity, end)
        names |= _draw_bands(axes, quantity, seen) | {"initial"}
        if len(scene.subject.problem.variables) == 1 and len(quantity.polynomial) == 1:
            names |= _draw_invariant(axes, scene, quantity, end)
        text = polynomial_text(quantity.polynomial, scene.automaton.names)
        text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
        axes.set_ylabel(text, fontsize="medium" if len(text) < 12 else "x-small", **PLAIN)
        axes.set_xlim(-0.02 * end, end * (1 + 0.02 * (len(scene.runs) == 1)))
        axes.tick_params(labelbottom=axes is panels[-1])
    panels[-1].set_xlabel("step" if scene.automaton.is_discrete else "time")
    return names


def _end(scene: Scene) -> float:
    ends = [float(run[-1].times[-1]) for run in scene.runs]
    if len(scene.subject.runs) == 1:
        return ends[0] or 1.0
    if horizon := latest(scene.subject.problem):
        return float(horizon)
    return float(np.quantile([*_arrivals(scene)] or [0], 0.6)) or max(ends, default=0.0) or 1.0


def _arrivals(scene: Scene) -> Iterator[float]:
    for run in scene.runs:
        path = scene.view.y_at(np.vstack([leg.points for leg in run])).clip(-2, 2)
        way = np.r_[0.0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
        yield np.concatenate([leg.times for leg in run])[np.argmax(way >= _WAY * way[-1])]


def _draw_runs(axes: Any, scene: Scene, quantity: Quantity, end: float) -> Floats:
    """The values that are worth seeing. A jump is a dotted line, across the panel for a single run."""
    values, seen = scene.view.evaluator([scene.view.to_unit(quantity.polynomial)]), [np.empty(0)]
    is_single, is_stepped = len(scene.runs) == 1, scene.automaton.is_discrete
    dots = {"marker": ".", "markersize": 3} if is_stepped and end <= 100 else {}
    for rank, run in enumerate(scene.runs):
        # Many runs that jump would be a haze, so all but the first few are faint.
        line = {
            "linewidth": 1.3 if is_single else 0.7,
            "alpha": 0.15 if rank >= _BOLD and run[1:] else 1,
        }
        heights = [values(scene.view.y_at(leg.points))[:, 0] for leg in run]
        for number, (leg, own) in enumerate(zip(run, heights, strict=True)):
            colour = MODE_COLOURS[
                leg.mode if len(scene.automaton.modes) <= len(MODE_COLOURS) else 0
            ]
            axes.plot(leg.times, own, color=colour, **line, **dots)
            seen.append(own[(leg.times <= end) & scene.shows(leg.points, 3.0)])
            if number:
                jump = [run[number - 1].times[-1], leg.times[0]], [heights[number - 1][-1], own[0]]
                axes.plot(*jump, ":", color=FIELD, marker="o", markersize=3, markevery=[1], **line)
            if number and is_single:
                axes.axvline(leg.times[0], linestyle=":", color=FIELD, linewidth=0.7)
        axes.plot(0, heights[0][0], "o", color=COLOURS["initial"], markersize=5, zorder=4)
    return np.concatenate(seen)


def _draw_bands(axes: Any, quantity: Quantity, seen: Floats) -> set[str]:
    """The panel reaches to the nearest unsafe value on either side of the runs."""
    seen = seen[np.isfinite(seen)]
    low, high = (seen.min(), seen.max()) if seen.size else (0.0, 0.0)
    low = max((top for _, top in quantity.bands if top < low), default=low)
    high = min((bottom for bottom, _ in quantity.bands if bottom > high), default=high)
    margin = 0.12 * ((high - low) or abs(high) or 1.0)
    axes.set_ylim(low := low - margin, high := high + margin)
    for band, name in sorted(quantity.bands.items(), key=lambda each: each[1] == "unsafe"):
        bottom, top = np.clip(band, low - margin, high + margin)
        axes.axhspan(bottom, top, color=COLOURS[name], alpha=0.85, linewidth=1.0, zorder=0.5)
    return set(quantity.bands.values())


def _draw_invariant(axes: Any, scene: Scene, quantity: Quantity, end: float) -> set[str]:
    """Of a single state. It may have the time as its second variable."""
    if scene.subject.invariant is None or quantity.polynomial != scene.automaton.ring.gen(0):
        return set()
    shown, regions = scene.subject.invariant
    frame, count = overall_frame(shown), len(shown.variables)
    low, high = axes.get_ylim()
    states, times = np.meshgrid(np.linspace(low, high, 300), np.linspace(0, end, 200))
    points = np.tile(frame.centre, (*states.shape, 1))
    points[..., :count] = np.stack([states, times][:count], axis=-1)
    heights = (
        np.minimum(height_of(region, frame, points), height_of(mode.domain[:20], frame, points))
        for region, mode in zip(regions, shown.modes, strict=True)
    )
    if not ((height := np.max([*heights], axis=0)) > 0).any():
        return set()
    axes.contourf(times, states, height, [0, np.inf], colors=[COLOURS["invariant"]], zorder=0.4)
    axes.contour(times, states, height, [0], colors=EDGE, linewidths=0.8, zorder=0.6)
    return {"invariant"}
