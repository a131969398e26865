"""The extension point for SDP back ends."""

from abc import ABC, abstractmethod

from dcopt.conic.program import ConicProgram, ConicSolution


class ConvexSubproblemSolver(ABC):
    """Solves one conic program. An instance holds settings only, and can be pickled."""

    @abstractmethod
    def solve(self, program: ConicProgram, time_limit: float | None = None) -> ConicSolution:
        """Solve `program` without printing or changing it, within `time_limit` seconds if able.

        The engine recomputes the residuals of every answer and turns exceptions into a failed
        status, so an adapter only translates.
        """
