"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from os import PathLike
from typing import Any

from dcopt.bmi.multipliers import Multipliers
from dcopt.support.arrays import Floats, frozen_floats


class Status(StrEnum):
    """Why a solve stopped. Only the first three make a claim about the whole problem."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    CONVERGED = "converged"
    FEASIBLE = "feasible"
    NOT_FOUND = "not_found"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    NODE_LIMIT = "node_limit"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False)
class Iterate:
    """The best feasible point after `iteration` DC steps or nodes, and the bound if there is one.

    A branch-and-bound search that has no point yet reports None for it and for its objective.
    """

    iteration: int
    objective: float | None
    point: Floats | None
    seconds: float
    bound: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve.

    Whatever the status, `point` is None or has been checked to be feasible, and `bound` is None or
    a bound on the best objective. `iterations` counts DC steps, or nodes for branch-and-bound.

    `stationarity` bounds, by the `multipliers`, the share of the objective that the linearised problem
    could still gain if each variable moved by up to its own size.
    """

    status: Status
    message: str
    point: Floats | None = None
    objective: float | None = None
    bound: float | None = None
    iterations: int = 0
    history: tuple[Iterate, ...] = ()
    seconds: float = 0.0
    backend_seconds: float = 0.0
    multipliers: Multipliers | None = None
    stationarity: float | None = None
    # What `history` leaves out of a picture: the points of the starts, and the rise of a bound.
    _course: tuple[Iterate, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.point is not None:
            vars(self).update(point=frozen_floats(self.point, "the point"))

    @property
    def gap(self) -> float | None:
        """The distance from the objective to the bound, relative to the objective."""
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / (abs(self.objective) or 1.0)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the objective and the bound against time, saved if there is a path."""
        from dcopt.chart import draw
        from dcopt.shared.figures import save

        last = Iterate(0, self.objective, None, self.seconds, self.bound)
        steps = [*sorted([*self._course, *self.history], key=lambda each: each.seconds), last]
        objectives = [
            (each.seconds, each.objective) for each in steps if each.objective is not None
        ]
        bounds = [(each.seconds, each.bound) for each in steps if each.bound is not None]
        title = f"{self.status}" + ("" if self.gap is None else f", with a gap of {self.gap:.2g}")
        figure = draw(objectives, bounds, self.seconds, title, managed=path is None)
        if path is not None:
            save(figure, path)
        return figure

    def __repr__(self) -> str:
        figures = (("objective", self.objective), ("bound", self.bound))
        shown = "".join(f", {name} {value:.8g}" for name, value in figures if value is not None)
        return f"<{self.status}{shown}: {self.message}>"
