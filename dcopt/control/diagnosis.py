"""Finds modes that no controller can move."""

import numpy as np

from dcopt.control.measures import growth
from dcopt.control.plant import Plant
from dcopt.support.arrays import Floats


def fixed_unstable_mode(plant: Plant, balanced: Plant) -> str | None:
    """Why no controller stabilises the plant, by the rank test on its balanced form, or None."""
    for A, B, verdict in (
        (balanced.A, balanced.B, "not stabilisable: the inputs do not reach"),
        (balanced.A.T, balanced.C.T, "not detectable: the measurements do not see"),
    ):
        poles = np.linalg.eigvals(A)
        for pole in poles[growth(poles, plant.discrete) >= -1e-14 * np.abs(poles).max()]:
            if _loses_rank(np.hstack([A - pole * np.eye(len(A)), B])):
                return f"the plant is {verdict} its mode at {_in_own_time(plant, poles, pole):.6g}"
    return None


def _loses_rank(matrix: Floats) -> bool:
    singular = np.linalg.svd(matrix, compute_uv=False)
    return bool(singular[-1] <= 1e-14 * singular[0])


def _in_own_time(plant: Plant, poles: np.ndarray, pole: complex) -> complex:
    rate = np.abs(np.linalg.eigvals(plant.A)).max() / (np.abs(poles).max() or 1.0)
    return pole * rate if pole.imag else pole.real * rate
