"""What the parts of one solve share: settings, clock, back end and random numbers."""

import numpy as np

from dcopt.bmi.problem import BMI
from dcopt.conic.audit import solve_audited
from dcopt.conic.program import ConicProgram, ConicSolution
from dcopt.registry import BACKENDS, DECOMPOSERS
from dcopt.result import Iterate, Result, Status
from dcopt.settings import Settings
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline


class Run:
    """One solve in one process."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.deadline = Deadline(settings.time_limit)
        self.decomposer = DECOMPOSERS.resolve(settings.decomposer)
        self.backend = BACKENDS.resolve(settings.backend)
        self.random = np.random.default_rng(settings.seed)
        self.backend_seconds = 0.0

    def solve(self, program: ConicProgram) -> ConicSolution:
        """The back end's audited answer, within the time that is left."""
        answer = solve_audited(self.backend, program, self.deadline.remaining)
        self.backend_seconds += answer.seconds
        return answer

    def result(
        self,
        bmi: BMI,
        status: Status,
        message: str,
        point: Floats | None = None,
        *,
        bound: float | None = None,
        iterations: int = 0,
        history: tuple[Iterate, ...] = (),
    ) -> Result:
        """A result with this run's timings."""
        objective = None if point is None else bmi.value(point)
        seconds = self.deadline.elapsed, self.backend_seconds
        return Result(status, message, point, objective, bound, iterations, history, *seconds)
