"""What a gain achieves on a plant, with the gradient by the gain."""

import warnings
from typing import Literal

import numpy as np
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from dcopt.control.hinf_norm import as_continuous, hinf_norm, in_balanced_states, peak
from dcopt.control.plant import Loop, Plant, closed_loop
from dcopt.support.arrays import Floats

Measure = Literal["abscissa", "h2", "hinf"]

# Poles closer to the boundary than this, in a balanced plant, do not count as stable.
STABILITY_MARGIN = 1e-8


def growth(poles: np.ndarray, discrete: bool) -> Floats:
    """How far each pole is beyond the boundary of stability."""
    return np.abs(poles) - 1 if discrete else poles.real


def is_stable(poles: np.ndarray, discrete: bool, margin: float = STABILITY_MARGIN) -> bool:
    """Whether all poles are inside by `margin`, and by more than their rounding error."""
    return bool(growth(poles, discrete).max() < -margin - 1e-13 * np.abs(poles).max())


def gramian(A: Floats, source: Floats, discrete: bool) -> Floats:
    """The P with AᵀP + PA = −source, or AᵀPA − P = −source."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if discrete:
            solution = solve_discrete_lyapunov(A.T, source, method="bilinear")
        else:
            solution = solve_continuous_lyapunov(A.T, -source)
    return (solution + solution.T) / 2


def checked_value(plant: Plant, gain: Floats, measure: Measure) -> float:
    """The spectral abscissa or radius, or a norm by two methods. Infinite for an unstable loop."""
    loop = in_balanced_states(closed_loop(plant, gain))[0]
    poles = np.linalg.eigvals(loop.A)
    if measure == "abscissa":
        return float(growth(poles, loop.discrete).max()) + loop.discrete
    if not is_stable(poles, loop.discrete, margin=0.0):
        return np.inf
    if measure == "hinf":
        return hinf_norm(loop)
    if _has_feedthrough(plant, gain, loop):
        return np.inf
    observed = np.trace(loop.B.T @ gramian(loop.A, loop.C.T @ loop.C, loop.discrete) @ loop.B)
    reached = np.trace(loop.C @ gramian(loop.A.T, loop.B @ loop.B.T, loop.discrete) @ loop.C.T)
    # The two forms are equal, so their difference shows the rounding error.
    square = max(observed, reached, 0.0) + abs(observed - reached) + np.square(loop.D).sum()
    return float(np.sqrt(square)) * (1 + 1e-10)


class Gradients:
    """Quick values and gradients for one plant. It remembers the last peak frequency."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._frequency = plant, 0.0

    def __call__(self, gain: Floats, measure: Measure) -> tuple[float, Floats]:
        loop = closed_loop(self._plant, gain)
        try:
            if measure == "abscissa":
                return self._abscissa(loop)
            poles = np.linalg.eigvals(loop.A)
            if is_stable(poles, loop.discrete):
                return self._hinf(loop, poles) if measure == "hinf" else self._h2(gain, loop)
        except (np.linalg.LinAlgError, ValueError):
            return np.inf, 0 * gain
        return np.inf, 0 * gain

    def _abscissa(self, loop: Loop) -> tuple[float, Floats]:
        poles, right = np.linalg.eig(loop.A)
        worst = growth(poles, loop.discrete).argmax()
        left = np.linalg.solve(right.T, np.eye(len(poles))[worst])
        slope = np.outer(left @ self._plant.B, self._plant.C @ right[:, worst])
        if loop.discrete:
            return float(abs(poles[worst])), (slope * np.exp(-1j * np.angle(poles[worst]))).real
        return float(poles[worst].real), slope.real

    def _hinf(self, loop: Loop, poles: np.ndarray) -> tuple[float, Floats]:
        plant = self._plant
        poles = (poles - 1) / (poles + 1) if loop.discrete else poles
        value, self._frequency = peak(as_continuous(loop), poles, self._frequency)
        point = (
            np.exp(2j * np.arctan(self._frequency))
            if loop.discrete
            else 1j * min(self._frequency, 1e100)
        )
        resolvent = np.linalg.inv(point * np.eye(len(loop.A)) - loop.A)
        left, _, right = np.linalg.svd(loop.C @ resolvent @ loop.B + loop.D)
        into = left[:, 0].conj() @ (loop.C @ resolvent @ plant.B + plant.D12)
        out = (plant.C @ resolvent @ loop.B + plant.D21) @ right[0].conj()
        return value, np.outer(into, out).real

    def _h2(self, gain: Floats, loop: Loop) -> tuple[float, Floats]:
        plant = self._plant
        observed = gramian(loop.A, loop.C.T @ loop.C, loop.discrete)
        reached = gramian(loop.A.T, loop.B @ loop.B.T, loop.discrete)
        square = np.trace(loop.B.T @ observed @ loop.B) + np.square(loop.D).sum()
        if square <= 0 or _has_feedthrough(plant, gain, loop):
            return (0.0 if square == 0 else np.inf), 0 * gain
        weighted = plant.B.T @ observed
        by_state = (weighted @ loop.A if loop.discrete else weighted) + plant.D12.T @ loop.C
        by_input = weighted @ loop.B + plant.D12.T @ loop.D
        value = float(np.sqrt(square))
        return value, (by_state @ reached @ plant.C.T + by_input @ plant.D21.T) / value


def _has_feedthrough(plant: Plant, gain: Floats, loop: Loop) -> bool:
    """Whether a continuous loop passes w straight to z, beyond rounding error."""
    terms = np.abs(plant.D11) + np.abs(plant.D12) @ np.abs(gain) @ np.abs(plant.D21)
    return not loop.discrete and bool((np.abs(loop.D) > 1e-11 * terms).any())
