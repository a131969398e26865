"""The Lyapunov matrix that certifies a closed loop's value."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_continuous_are

from dcopt.control.hinf_norm import as_continuous, in_balanced_states
from dcopt.control.measures import Measure, gramian
from dcopt.control.plant import Loop
from dcopt.support.arrays import Floats

_SLACKS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 0.5)


def certificate(loop: Loop, measure: Measure, value: float) -> tuple[Floats, float] | None:
    """A checked P ≻ 0 and the level that it proves, which is a little above `value`."""
    balanced, scale = in_balanced_states(loop)
    for slack in _SLACKS:
        margin = abs(value - (measure == "abscissa" and loop.discrete))
        level = value + slack * (margin or 1e-6)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for P in _candidates(balanced, measure, level, slack):
                if _proves(balanced, measure, level, P):
                    return P / np.outer(scale, scale), level
    return None


def _candidates(loop: Loop, measure: Measure, level: float, slack: float) -> Iterator[Floats]:
    A, B, C, D, discrete = loop
    identity = np.eye(len(A))
    if measure == "abscissa":
        yield gramian(A / level if discrete else A - level * identity, identity, discrete)
        return
    # A small extra output makes the inequality strict, and uses up part of the slack.
    energy = np.trace(B.T @ gramian(A, identity, discrete) @ B) or 1.0
    if measure == "h2":
        yield gramian(A, C.T @ C + slack * level**2 / energy * identity, discrete)
        return
    A, B, C, D, _ = as_continuous(loop)
    for share in (1.0, 1e-2, 1e-4, 1e-7):
        extra = share * slack * level / energy * identity
        inputs = D.T @ D / level - level * np.eye(D.shape[1])
        try:
            yield solve_continuous_are(A, B, C.T @ C / level + extra, inputs, s=C.T @ D / level)
        except (np.linalg.LinAlgError, ValueError):
            continue


def _proves(loop: Loop, measure: Measure, level: float, P: Floats) -> bool:
    A, B, C, D, discrete = loop
    change = A.T @ P @ A - P if discrete else A.T @ P + P @ A
    if measure == "abscissa":
        matrix = change + (1 - level**2) * P if discrete else change - 2 * level * P
    elif measure == "h2":
        matrix = change + C.T @ C
        if not np.trace(B.T @ P @ B + D.T @ D) <= level**2:
            return False
    else:
        cross, corner = (A.T @ P @ B, B.T @ P @ B) if discrete else (P @ B, 0 * B.T @ B)
        outputs = np.hstack([C, D])
        matrix = np.block([[change, cross], [cross.T, corner - level * np.eye(len(corner))]])
        matrix += outputs.T @ outputs / level
    try:
        return all(np.isfinite(np.linalg.cholesky(each)).all() for each in (P, -matrix))
    except np.linalg.LinAlgError:
        return False
