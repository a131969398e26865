"""An H-infinity controller of order one for a python-control plant, and a picture of its loop."""

import control
import numpy as np

import dcopt

# An unstable pendulum. Inputs: a disturbing torque w, and the motor u.
# Outputs: the angle and the motor's effort, both to be kept small, and the measured angle y.
system = control.ss(
    [[0, 1], [1, -0.2]], [[0, 0], [1, 1]], [[1, 0], [0, 0], [1, 0]], [[0, 0], [0, 0.2], [0, 0]]
)
plant = dcopt.control.Plant.from_statespace(system, measurements=1, controls=1)
design = dcopt.control.design(plant, "hinf", order=1, bounds=(-30, 30), time_limit=5)
print(design)

# The controller gives u = +K y, which is how `lft` closes the loop.
closed = system.lft(design.controller)
assert closed.poles().real.max() < 0
gains = control.singular_values_response(closed, np.geomspace(1e-3, 1e3, 2000)).magnitude
assert 0.99 * design.value < gains.max() <= design.value

design.plot("closed_loop.png")
