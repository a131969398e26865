"""Fixed-structure controller design, as a client of dcopt's modelling API."""

from dcopt.control.designing import Design, design
from dcopt.control.pid import PI, PID
from dcopt.control.plant import Plant
from dcopt.control.plant_files import read_plant

__all__ = ["PI", "PID", "Design", "Plant", "design", "read_plant"]
