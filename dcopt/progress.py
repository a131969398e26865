"""The table that `verbose=True` prints."""

from collections.abc import Callable

from dcopt.result import Iterate, Result

Callback = Callable[[Iterate], bool | None]

# A node of a search that brings no better point gets a row only this often.
_QUIET_SECONDS = 1.0


class Table:
    """A row for each DC step, or for the nodes of a search."""

    def __init__(self) -> None:
        self._last: Iterate | None = None
        print(f"{'step':>7} {'objective':>16} {'bound':>16} {'seconds':>9}", flush=True)

    def showing(self, callback: Callback | None) -> Callback:
        """A callback that prints each iterate, and then hands it on."""

        def both(iterate: Iterate) -> bool | None:
            self._add(iterate)
            return None if callback is None else callback(iterate)

        return both

    def close(self, result: Result) -> None:
        """Print how the solve ended."""
        self._print(result.iterations, result)
        distance = (
            "" if result.stationarity is None else f" (stationarity {result.stationarity:.1e})"
        )
        print(f"{result.status}: {result.message}{distance}", flush=True)

    def _add(self, iterate: Iterate) -> None:
        last = self._last
        is_step = iterate.bound is None and iterate.objective is not None
        if (
            last is None
            or is_step
            or iterate.objective != last.objective
            or iterate.seconds > last.seconds + _QUIET_SECONDS
        ):
            self._print(iterate.iteration, iterate)
            self._last = iterate

    def _print(self, step: int, at: Iterate | Result) -> None:
        last = self._last
        if last is None or (step, at.objective, at.bound) != (
            last.iteration,
            last.objective,
            last.bound,
        ):
            objective, bound = ("-" if x is None else f"{x:.9g}" for x in (at.objective, at.bound))
            print(f"{step:7} {objective:>16} {bound:>16} {at.seconds:9.2f}", flush=True)
