"""Linear plants, and the loops that gains close around them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from dcopt import InputError
from dcopt.support.arrays import Floats, frozen_floats

# The signal that each matrix gives, and the one that it takes.
SIGNALS = {
    "A": ("x", "x"), "B1": ("x", "w"), "B": ("x", "u"),
    "C1": ("z", "x"), "D11": ("z", "w"), "D12": ("z", "u"),
    "C": ("y", "x"), "D21": ("y", "w"), "D22": ("y", "u"),
}  # fmt: skip


class Loop(NamedTuple):
    """A closed loop from w to z."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    discrete: bool


@dataclass(frozen=True, eq=False, init=False)
class Plant:
    """dx/dt = Ax + B1 w + Bu, z = C1 x + D11 w + D12 u, y = Cx + D21 w + D22 u.

    A matrix that is left out is zero, except that C is the identity (state feedback). With a
    sampling time `dt` above zero, or True, the first equation gives the next state instead.
    """

    A: Floats
    B: Floats
    C: Floats
    B1: Floats
    C1: Floats
    D11: Floats
    D12: Floats
    D21: Floats
    D22: Floats
    dt: float

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        *,
        B1: ArrayLike | None = None,
        C1: ArrayLike | None = None,
        D11: ArrayLike | None = None,
        D12: ArrayLike | None = None,
        D21: ArrayLike | None = None,
        D22: ArrayLike | None = None,
        dt: float = 0.0,
    ) -> None:
        given = dict(zip(SIGNALS, (A, B1, B, C1, D11, D12, C, D21, D22), strict=True))
        sizes: dict[str, tuple[int, str]] = {}
        matrices = {}
        for name, value in given.items():
            if value is None and name == "C" and "x" in sizes:
                value = np.eye(sizes["x"][0])
            if value is None or not (matrix := _matrix(value, name, sizes)).size:
                continue
            matrices[name] = matrix
            for signal, size, axis in zip(
                SIGNALS[name], matrix.shape, ("rows", "columns"), strict=True
            ):
                expected, source = sizes.setdefault(signal, (size, name))
                if size != expected:
                    raise InputError(f"{name} has {size} {axis}, but {source} implies {expected}")
        for name in {"A", "B", "C"} - matrices.keys():
            raise InputError(f"{name} is empty")
        if not dt >= 0:
            raise InputError(f"`dt` must be 0 for continuous time or a sampling time, not {dt!r}")
        for name, signals in SIGNALS.items():
            shape = [sizes.get(signal, (0,))[0] for signal in signals]
            vars(self)[name] = frozen_floats(matrices.get(name, np.zeros(shape)), name)
        vars(self)["dt"] = dt

    @classmethod
    def from_statespace(
        cls, system: Any, measurements: int | None = None, controls: int | None = None
    ) -> Self:
        """A python-control `StateSpace` whose last outputs are y and whose last inputs are u.

        By default all of them are.
        """
        if not all(hasattr(system, name) for name in "ABCD"):
            raise InputError(
                f"a plant must be a Plant or a StateSpace, not {type(system).__name__}"
            )
        A, B, C, D = (np.asarray(getattr(system, name)) for name in "ABCD")
        z = 0 if measurements is None else D.shape[0] - measurements
        w = 0 if controls is None else D.shape[1] - controls
        if not (0 <= z < D.shape[0] and 0 <= w < D.shape[1]):
            raise InputError(
                f"cannot take {measurements} measurements and {controls} controls from a system "
                f"with {D.shape[0]} outputs and {D.shape[1]} inputs"
            )
        feedthrough = {"D11": D[:z, :w], "D12": D[:z, w:], "D21": D[z:, :w], "D22": D[z:, w:]}
        return cls(A, B[:, w:], C[z:], B1=B[:, :w], C1=C[:z], dt=system.dt or 0.0, **feedthrough)

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return self.dt > 0


def gain_shape(plant: Plant) -> tuple[int, int]:
    """The shape of K in u = Ky."""
    return plant.B.shape[1], plant.C.shape[0]


def closed_loop(plant: Plant, gain: Floats) -> Loop:
    """The loop with u = Ky, for a plant without D22."""
    state, output = plant.B @ gain, plant.D12 @ gain
    return Loop(
        plant.A + state @ plant.C,
        plant.B1 + state @ plant.D21,
        plant.C1 + output @ plant.C,
        plant.D11 + output @ plant.D21,
        plant.discrete,
    )


def transposed(plant: Plant) -> Plant:
    """The plant on which Kᵀ gives the same poles and norms as K does on this one."""
    swapped = {"B": "C", "C": "B", "B1": "C1", "C1": "B1", "D12": "D21", "D21": "D12"}
    return Plant(
        **{name: getattr(plant, swapped.get(name, name)).T for name in SIGNALS}, dt=plant.dt
    )


def with_controller_states(plant: Plant, order: int) -> Plant:
    """The plant for which a static gain [[Dc, Cc], [Bc, Ac]] is a controller of this order."""
    matrices = {}
    for name, (rows, columns) in SIGNALS.items():
        shape = [0 if signal in "wz" else order for signal in (rows, columns)]
        corner = np.eye(order) if name in ("B", "C") else np.zeros(shape)
        matrices[name] = block_diag(getattr(plant, name), corner)
    return Plant(**matrices, dt=plant.dt)


def _matrix(value: ArrayLike, name: str, sizes: dict[str, tuple[int, str]]) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        raise InputError(f"{name} must be a real matrix")
    if array.ndim == 2:
        return array
    # A flat list is a column if that fits the number of rows.
    is_column = sizes.get(SIGNALS[name][0], (1,))[0] == array.size
    return array.reshape((array.size, 1) if is_column else (1, array.size))
