"""Plants and closed loops that python-control builds, as independent truth."""

import control as ct
import numpy as np

from dcopt.control import Plant, design

s = ct.tf("s")
MOTOR = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
WEIGHT = (s / 1.5 + 10) / (s + 0.001)


def quickly(*args, starts=3, **options):
    """A design from a fixed number of starts, so that no test depends on the clock."""
    seen = []
    return design(
        *args,
        callback=lambda best: seen.append(best) or len(seen) >= starts,
        time_limit=200,
        **options,
    )


def mixed_sensitivity(system=MOTOR, weight=WEIGHT):
    """From a reference r and u, to the weighted error, u, and the error."""
    parts = [
        ct.ss(system, inputs="u", outputs="y", name="system"),
        ct.ss(weight, inputs="e", outputs="z", name="weight"),
        ct.ss([], [], [], [[1, -1, 0], [0, 0, 1]], inputs=["r", "y", "u"], outputs=["e", "v"]),
    ]
    return ct.interconnect(parts, inputs=["r", "u"], outputs=["z", "v", "e"])


def plant_of(system, measurements=1, controls=1):
    return Plant.from_statespace(system, measurements, controls)


def closed(system, result):
    controller = result.controller
    return ct.ss(system).lft(controller, nu=controller.noutputs, ny=controller.ninputs)


def response(system, dt=0.0):
    frequencies = np.r_[1e-6, np.geomspace(1e-4, np.pi / dt if dt else 1e6, 2000)]
    points = np.exp(1j * frequencies * dt) if dt else 1j * frequencies
    return points, np.moveaxis(system(points, squeeze=False), 2, 0)


def peak(system):
    return np.linalg.norm(response(system, system.dt)[1], 2, axis=(1, 2)).max()
