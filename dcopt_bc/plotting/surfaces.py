"""The surface on which a function on a grid changes sign, by the method of surface nets."""

from itertools import product

import numpy as np

from dcopt_bc.geometry.arrays import Floats


def quadrilaterals(points: Floats, heights: Floats) -> Floats:
    """Four corners for each edge of the grid that the surface crosses.

    Each corner is the mean of the crossings in one of the four cells round that edge.
    """
    cells = np.array(heights.shape) - 1
    sums, counts, rings = np.zeros((*cells, 3)), np.zeros(cells), []
    for step in np.eye(3, dtype=int):
        starts = np.argwhere(np.diff(heights > 0, axis=int(step.argmax())))
        near, far = tuple(starts.T), tuple((starts + step).T)
        share = (heights[near] / (heights[near] - heights[far]))[:, None]
        crossings = points[near] + share * (points[far] - points[near])
        across = np.eye(3, dtype=int)[step == 0]
        shifts = np.array([*product((0, 1), repeat=2)])[[0, 1, 3, 2]] @ across
        around = starts[:, None] - shifts
        inside = ((around >= 0) & (around < cells)).all(axis=2)
        places = tuple(around[inside].T)
        np.add.at(sums, places, crossings[np.nonzero(inside)[0]])
        np.add.at(counts, places, 1)
        rings.append(around[inside.all(axis=1)])
    corners = tuple(np.moveaxis(np.concatenate(rings), 2, 0))
    return np.asarray(sums[corners] / counts[corners][..., None], dtype=float)
