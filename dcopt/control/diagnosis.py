"""Finds modes that no controller can move: exactly for a verdict, and roughly for a hint."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import eig
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from dcopt.control.budget import Budget, OutOfTime, schur_cost
from dcopt.control.measures import growth
from dcopt.control.plant import Plant
from dcopt.control.rigorous import INTEGER_COST, Exact
from dcopt.control.stability import decay_level, decays_faster, unstable_block
from dcopt.control.unreached import unreached
from dcopt.support.arrays import Floats

# A mode looks out of reach if a change of the balanced plant by this share puts it there.
_NEARLY = 1e-8
_MODES_TRIED = 3


def fixed_mode(plants: Sequence[Plant], min_decay: float, budget: Budget) -> str | None:
    """Why no controller makes the loops decay so fast, or None if that was not proved in time."""
    discrete, level = plants[0].discrete, decay_level(min_decay, plants[0].dt, up=True)
    # What the zeros of the matrices show is cheap, so it goes first for all plants.
    for hidden_part in (_unconnected, _cancelled):
        for _, A, B, subject, reason in _sides(plants):
            with suppress(OutOfTime, MemoryError):
                part = hidden_part(A, B, budget.share(0.7))
                if not part.top.size:
                    continue
                if (block := unstable_block(part, discrete)) is not None:
                    return f"{subject} is not {reason} {_worst_mode(block, discrete, 0.0)}"
                if min_decay and not decays_faster(part, level, discrete):
                    cause = f"{reason.partition(': ')[2]} {_worst_mode(part, discrete, level)}"
                    return f"{subject} cannot decay as fast as `min_decay`: {cause}"
    return None


def doubtful_mode(balanced: Sequence[Plant], rate: float, budget: Budget) -> str | None:
    """Which unstable mode looks out of reach, for plants whose unit of time is 1 / `rate`."""
    for plant, A, B, subject, reason in _sides(balanced):
        with suppress(OutOfTime, MemoryError, np.linalg.LinAlgError):
            budget.require(2 * schur_cost(len(A)))
            poles, left = eig(A, left=True, right=False)
            order = np.argsort(np.linalg.norm(left.conj().T @ B, axis=1))
            unstable = growth(poles[order], plant.discrete) >= -_NEARLY
            for pole in poles[order[unstable][:_MODES_TRIED]]:
                budget.require(2 * schur_cost(len(A)) * (1 + B.shape[1] / len(A)))
                singular = np.linalg.svdvals(np.hstack([A - pole * np.eye(len(A)), B]))
                if singular[-1] <= _NEARLY * min(singular[0], 1 + abs(pole)):
                    mode = _named(pole * rate)
                    return f"{subject} may not be {reason} {mode}, or only barely"
    return None


def _sides(plants: Sequence[Plant]) -> Iterator[tuple[Plant, Floats, Floats, str, str]]:
    for number, plant in enumerate(plants, 1):
        subject = "the plant" if len(plants) == 1 else f"plant {number}"
        yield plant, plant.A, plant.B, subject, "stabilisable: the inputs do not reach"
        yield plant, plant.A.T, plant.C.T, subject, "detectable: the measurements do not see"


def _connected(A: Floats, B: Floats, budget: Budget) -> np.ndarray:
    """Marks the states to which nonzero entries lead from an input."""
    budget.require(INTEGER_COST * A.size / 2)
    edges = np.pad(A.T != 0, (0, 1))
    edges[-1, :-1] = B.any(axis=1)
    return np.isin(np.arange(len(A)), breadth_first_order(csr_array(edges), len(A))[0])


def _unconnected(A: Floats, B: Floats, budget: Budget) -> Exact:
    apart = ~_connected(A, B, budget)
    return Exact.of(A[np.ix_(apart, apart)], budget)


def _cancelled(A: Floats, B: Floats, budget: Budget) -> Exact:
    """The dynamics of what is connected to the inputs, and yet not moved by them."""
    kept = _connected(A, B, budget)
    return unreached(Exact.of(A[np.ix_(kept, kept)], budget), Exact.of(B[kept], budget))[1]


def _worst_mode(block: Exact, discrete: bool, level: float) -> str:
    with suppress(OutOfTime, OverflowError, np.linalg.LinAlgError):
        block.budget.require(schur_cost(len(block.top)))
        poles = np.linalg.eigvals(block.ball().centre)
        pole = complex(poles[growth(poles, discrete).argmax()])
        # The mode is known to reach the level, whatever rounding made of it.
        return _named(pole if discrete else complex(max(level, pole.real), pole.imag))
    return "a slow mode" if level else "an unstable mode"


def _named(pole: complex) -> str:
    return f"its mode at {pole if pole.imag else pole.real:.6g}"
