"""Draws one mode in three dimensions, seen along the invariant's surface between its sets."""

from typing import Any

import numpy as np
from matplotlib.colors import LightSource
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.intervals import box_around
from dcopt_bc.kernel.automaton import Region
from dcopt_bc.plotting.portrait import label, sets_of
from dcopt_bc.plotting.scene import Scene
from dcopt_bc.plotting.subject import COLOURS
from dcopt_bc.plotting.surfaces import quadrilaterals

_GRID, _ELEVATION, _SLANT = 36, 14.0, 0.12
# No axis points at the viewer.
_AZIMUTHS = np.array([angle for angle in range(-60, 300, 5) if 15 <= angle % 90 <= 75])
_GLASS = "#6baed6"
# A set whose surface is larger than this share of the view is seen through.
_SMALL, _VEILS = 0.5, {"invariant": 0.35, "initial": 0.35, "unsafe": 0.13}


def draw_solid(axes: Any, scene: Scene, mode: int) -> set[str]:
    """The names of the sets that appear."""
    names, (start, across) = set(), scene.crossing()
    middle, normal = (
        scene.view.y_at(start + across / 2)[scene.axes],
        (across / scene.view.radius)[scene.axes],
    )
    axes.computed_zorder = False
    for name, region in sets_of(scene, mode).items():
        colour = _GLASS if name == "invariant" else COLOURS[name]
        if len(faces := _surface(scene, region)):
            size = np.ptp(faces.reshape(-1, 3), axis=0) / (2 * scene.view.radius[scene.axes])
            alpha = 0.9 if size.max() < _SMALL and name != "invariant" else _VEILS[name]
            shading = {"shade": True, "lightsource": LightSource(), "antialiased": True}
            surface = Poly3DCollection(
                faces, facecolors=colour, alpha=alpha, linewidths=0, **shading
            )
            axes.add_collection3d(surface)
            if name == "invariant":
                normal = _normal(
                    (faces - scene.view.centre[scene.axes]) / scene.view.radius[scene.axes], middle
                )
            names.add(name)
        elif name != "invariant" and len(dots := scene.points(region, 1500)):
            axes.scatter(*dots[:, scene.axes].T, s=6, color=colour, linewidths=0)
            names.add(name)
    for leg in (leg for run in scene.runs for leg in run if leg.mode == mode):
        visible = np.where(
            scene.shows(leg.points, 1.02)[:, None], leg.points[:, scene.axes], np.nan
        )
        axes.plot(*visible.T, color="black", linewidth=1.2 if len(scene.runs) == 1 else 0.5)
    label(axes, scene, scene.axes)
    # Of the directions a little above the ground, the one that is nearly along the surface.
    turns, rise = np.radians(_AZIMUTHS), np.radians(_ELEVATION)
    sights = np.c_[np.cos(turns), np.sin(turns), np.full(turns.size, np.tan(rise))]
    slants = np.abs(sights @ normal) / (np.linalg.norm(normal) + 1e-300)
    axes.view_init(_ELEVATION, _AZIMUTHS[np.abs(slants - _SLANT).argmin()])
    axes.set_box_aspect((1, 1, 1), zoom=0.95)
    axes.locator_params(nbins=5)
    return names


def _normal(faces: Floats, point: Floats) -> Floats:
    """That of the face which is nearest to the point."""
    corners = faces[np.linalg.norm(faces.mean(axis=1) - point, axis=1).argmin()]
    return np.asarray(np.cross(corners[2] - corners[0], corners[3] - corners[1]), dtype=float)


def _surface(scene: Scene, region: Region) -> Floats:
    """On a grid over the set's own box, so that a small one is smooth too."""
    view, axes = scene.view, scene.axes
    box = np.array(box_around(map(view.outline.cell, region), view.size))
    box = view.y_at(box + 0.08 * np.outer([-1, 1], np.nan_to_num(np.ptp(box, axis=0), posinf=0)))
    ticks = view.x_at(np.linspace(box[0].clip(-1, 1), box[1].clip(-1, 1), _GRID)).T[axes]
    points = np.tile(scene.crossing()[0], (_GRID, _GRID, _GRID, 1))
    points[..., axes] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    return quadrilaterals(points[..., axes], scene.height(region, points))
