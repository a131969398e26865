"""The options of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self, SupportsFloat

from dcopt.conic.solver import ConvexSubproblemSolver
from dcopt.decomposers.base import Decomposer
from dcopt.registry import BACKENDS, DECOMPOSERS
from dcopt.result import Iterate
from dcopt.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options of `solve` and `Problem.solve`, where each is a keyword.

    Attributes:
        decomposer: A name or a `Decomposer`.
        backend: A name or a `ConvexSubproblemSolver`.
        time_limit: Seconds, or None.
        iteration_limit: DC steps for each start.
        tolerance: The iteration ends when its steps gain less than this, relatively.
        proximal: The relative weight of the proximal term.
        accelerate: False gives the paper's plain DC steps.
        starts: How many local solves to make. All but the first begin at a random point.
        seed: Fixes every random choice.
        target: Stop at the first feasible point whose objective is at least this good.
        certify: False skips the extra solves for a bound on an LMI, and for multipliers.
        feasibility_tolerance: How far a point may exceed a constraint, in the given units. The
            problem is then not rescaled. By default each row's tolerance follows from the data.
        callback: Gets each `Iterate`, and stops the solve by returning True.
        newton: False leaves out the Newton steps that find starts and end stalls.
        verbose: Print a table of the iterates.
    """

    decomposer: str | Decomposer = "factored"
    backend: str | ConvexSubproblemSolver = "auto"
    time_limit: float | None = None
    iteration_limit: int = 300
    tolerance: float = 1e-7
    proximal: float = 1e-6
    accelerate: bool = True
    starts: int = 1
    seed: int = 0
    target: float | None = None
    certify: bool = True
    feasibility_tolerance: float | None = None
    callback: Callable[[Iterate], bool | None] | None = None
    newton: bool = True
    verbose: bool = False

    def __post_init__(self) -> None:
        DECOMPOSERS.resolve(self.decomposer)
        BACKENDS.resolve(self.backend)
        for name, least in (("iteration_limit", 0), ("starts", 1), ("seed", 0)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < least:
                raise InputError(f"`{name}` must be a whole number from {least} up, not {value!r}")
        for name in ("tolerance", "proximal", "time_limit", "feasibility_tolerance"):
            value = getattr(self, name)
            if value is None and name in ("time_limit", "feasibility_tolerance"):
                continue
            if not isinstance(value, Real) or not float(value) >= 0:
                raise InputError(f"`{name}` must be a number from 0 up, not {value!r}")
        if not isinstance(self.target, SupportsFloat | None):
            raise InputError(f"`target` must be a number, not {self.target!r}")
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"`callback` must be a function, not {self.callback!r}")

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        """Like the constructor, but a misspelt option gets its nearest match."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            hint = "".join(f"; did you mean `{m}`?" for m in get_close_matches(name, known, 1))
            raise InputError(f"unknown option `{name}`{hint}")
        return cls(**keywords)
