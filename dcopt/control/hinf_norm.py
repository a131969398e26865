"""The H-infinity norm of a stable loop, by level sets and, as a cross-check, by a sweep."""

import numpy as np
from scipy.linalg import matrix_balance

from dcopt.control.plant import Loop
from dcopt.support.arrays import Floats

LEVEL_MARGIN = 1e-8


def in_balanced_states(loop: Loop) -> tuple[Loop, Floats]:
    """The loop in states x / scale, which are exact since the scales are powers of two."""
    corner = np.abs(loop.B).sum(axis=1)[:, None], np.abs(loop.C).sum(axis=0)[None]
    system = np.block([[loop.A, corner[0]], [corner[1], np.zeros((1, 1))]])
    scale = matrix_balance(system, permute=False, separate=True)[1][0]
    scale = scale[:-1] / scale[-1]
    A = loop.A * scale / scale[:, None]
    return Loop(A, loop.B / scale[:, None], loop.C * scale, loop.D, loop.discrete), scale


def as_continuous(loop: Loop) -> Loop:
    """A continuous loop whose response at jω is this one's at (1 + jω) / (1 − jω)."""
    if not loop.discrete:
        return loop
    inverse = np.linalg.inv(loop.A + np.eye(len(loop.A)))
    return Loop(
        np.eye(len(inverse)) - 2 * inverse,
        np.sqrt(2) * inverse @ loop.B,
        np.sqrt(2) * loop.C @ inverse,
        loop.D - loop.C @ inverse @ loop.B,
        False,
    )


def peak(loop: Loop, poles: np.ndarray, hint: float = 0.0) -> tuple[float, float]:
    """The norm and the frequency of the continuous `loop`, by Boyd and Balakrishnan's iteration."""
    sizes = np.abs(poles)
    resonant = sizes[np.argsort(-poles.real / sizes)[:6]]
    grid = np.geomspace(sizes.min(), 3 * sizes.max(), 6)
    value, frequency = _highest(loop, np.concatenate([[0.0, min(hint, 1e200)], resonant, grid]))
    if (at_infinity := float(np.linalg.norm(loop.D, 2))) > value:
        value, frequency = at_infinity, np.inf
    for _ in range(30 if value else 0):
        crossings = _crossings(loop, value * (1 + LEVEL_MARGIN))
        if not crossings.size:
            break
        between = np.r_[crossings[0] / 2, np.sqrt(crossings[1:] * crossings[:-1]), crossings[-1]]
        higher, where = _highest(loop, between)
        if higher <= value * (1 + LEVEL_MARGIN):
            break
        value, frequency = higher, where
    return value, frequency


def hinf_norm(loop: Loop) -> float:
    """The larger result of the two methods, raised by their tolerance so that it is not too low."""
    loop = as_continuous(in_balanced_states(loop)[0])
    poles = np.linalg.eigvals(loop.A)
    swept, where = _sweep(loop, poles)
    return max(swept, peak(loop, poles, where)[0], peak(loop, poles)[0]) * (1 + 10 * LEVEL_MARGIN)


def _gains(loop: Loop, frequencies: Floats) -> Floats:
    shifted = 1j * frequencies[:, None, None] * np.eye(len(loop.A)) - loop.A
    responses = loop.C @ np.linalg.solve(shifted, loop.B[None]) + loop.D
    return np.linalg.svd(responses, compute_uv=False)[:, 0].astype(float)


def _highest(loop: Loop, frequencies: Floats) -> tuple[float, float]:
    gains = _gains(loop, frequencies)
    return float(gains.max()), float(frequencies[gains.argmax()])


def _crossings(loop: Loop, level: float) -> Floats:
    """Frequencies that include all those where a singular value equals `level`."""
    B, C, D = loop.B / np.sqrt(level), loop.C / np.sqrt(level), loop.D / level
    solved = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
    order = len(loop.A)
    hamiltonian = np.vstack([B, -C.T @ D]) @ solved
    hamiltonian[:order, :order] += loop.A
    hamiltonian[order:, :order] -= C.T @ C
    hamiltonian[order:, order:] -= loop.A.T
    values = np.linalg.eigvals(hamiltonian)
    # Rounding moves eigenvalues off the axis, so the test is generous: a false one costs little.
    near = np.abs(values.real) <= 1e-2 * np.abs(values) + 1e-10 * np.abs(values).max()
    return np.sort(values.imag[near & (values.imag > 0)])


def _sweep(loop: Loop, poles: np.ndarray) -> tuple[float, float]:
    """A dense grid, refined about its highest local maxima."""
    sizes = np.abs(poles)
    around = poles.imag[:, None] + np.array([-1.0, -0.3, 0.0, 0.3, 1.0]) * poles.real[:, None]
    grid = np.geomspace(sizes.min() / 100, sizes.max() * 1000, 400)
    grid = np.unique(np.r_[0.0, grid, np.abs(around).ravel()])
    gains = np.concatenate([_gains(loop, part) for part in np.array_split(grid, 20)])
    padded = np.r_[-1.0, gains, -1.0]
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    found = []
    for top in tops[np.argsort(-gains[tops])[:8]]:
        low, high = grid[max(top - 1, 0)], grid[min(top + 1, grid.size - 1)]
        for _ in range(10):
            found.append(_highest(loop, np.linspace(low, high, 9)))
            step, where = (high - low) / 8, found[-1][1]
            low, high = max(where - step, low), min(where + step, high)
    return max(found)
