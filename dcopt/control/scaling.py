"""Chooses units for states, inputs, outputs and time that do not depend on the given ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcopt.control.plant import SIGNALS, Plant
from dcopt.support.arrays import Floats

_SWEEPS = 30


@dataclass(frozen=True)
class Units:
    """A gain is `gain` times the balanced one, entry by entry; `hinf` does the same for a norm."""

    gain: Floats
    hinf: float


def balanced(plants: Sequence[Plant]) -> tuple[list[Plant], Units]:
    """The plants in balanced units. They share the units of u, y, w, z and time."""
    rate = _typical_rate(plants)
    nodes, count = _number_nodes(plants)
    sizes = np.zeros((count, count))
    for plant, node in zip(plants, nodes, strict=True):
        for name, (rows, columns) in SIGNALS.items():
            entries = np.abs(getattr(plant, name)) / (rate if rows == "x" else 1.0)
            np.maximum.at(sizes, np.ix_(node[rows], node[columns]), entries)
    np.fill_diagonal(sizes, 0.0)
    unit = _balance(sizes)
    scaled = []
    for plant, node in zip(plants, nodes, strict=True):
        matrices = {
            name: getattr(plant, name)
            * np.outer(1 / unit[node[rows]], unit[node[columns]])
            / (rate if rows == "x" else 1.0)
            for name, (rows, columns) in SIGNALS.items()
        }
        scaled.append(Plant(**matrices, dt=plant.dt))
    gain = np.outer(unit[nodes[0]["u"]], 1 / unit[nodes[0]["y"]])
    return scaled, Units(gain, float(unit[1] / unit[0]))


def _typical_rate(plants: Sequence[Plant]) -> float:
    rates = np.abs(np.concatenate([np.linalg.eigvals(plant.A) for plant in plants]))
    rates = rates[rates > 1e-4 * rates.max()]
    return 1.0 if plants[0].discrete or not rates.size else float(np.exp(np.log(rates).mean()))


def _number_nodes(plants: Sequence[Plant]) -> tuple[list[dict[str, np.ndarray]], int]:
    """All of w is node 0 and all of z is node 1, since a norm fixes their relative units."""
    controls, measurements = plants[0].D22.shape[::-1]
    count, nodes = 2 + controls + measurements, []
    for plant in plants:
        nodes.append(
            {
                "w": np.zeros(plant.B1.shape[1], dtype=int),
                "z": np.ones(plant.C1.shape[0], dtype=int),
                "u": 2 + np.arange(controls),
                "y": 2 + controls + np.arange(measurements),
                "x": count + np.arange(len(plant.A)),
            }
        )
        count += len(plant.A)
    return nodes, count


def _balance(sizes: Floats) -> Floats:
    """Units that make each node's inflow equal its outflow, or 1 where it has only one of them.

    The start is a least-squares fit of the logarithms, which is the same in any given units.
    """
    edges = sizes > 0
    logs = np.log(sizes, where=edges, out=np.zeros_like(sizes))
    links = edges.astype(float) + edges.T
    laplacian = np.diag(links.sum(axis=1)) - links
    unit = np.exp(np.linalg.lstsq(laplacian, logs.sum(axis=1) - logs.sum(axis=0), rcond=1e-10)[0])
    for _ in range(_SWEEPS):
        for node in range(unit.size):
            inflow = np.linalg.norm(sizes[node] * unit) / unit[node]
            outflow = np.linalg.norm(sizes[:, node] / unit) * unit[node]
            if inflow and outflow:
                unit[node] *= np.sqrt(inflow / outflow)
            elif inflow or outflow:
                unit[node] *= inflow or 1 / outflow
    return unit
