"""When the DC iteration ends, and whether that is convergence or the back end's failure."""

from dataclasses import replace

import numpy as np

from dcopt.local.state import Move, Part, State
from dcopt.result import Status

# A step that promises this many negligible gains, and keeps none of them, has failed.
_BROKEN_PROMISE = 100


class Stopping(Part):
    """Ends after `patience` idle steps in a row. A plain step that gains nothing would only repeat."""

    patience = 1

    def adapt(self, state: State, move: Move) -> State:
        # A first step that fails by being too bold says nothing of convergence.
        overshot = move.origin.caution < 1 and move.promised > move.negligible >= move.gain
        gain = self.bmi.value(move.origin.point) - self.bmi.value(state.point)
        idle = 0 if gain > move.negligible else state.idle + (not overshot or state.idle > 0)
        is_rejected = move.promised > _BROKEN_PROMISE * move.negligible
        is_trusted = (
            move.is_solved and move.step is not None and move.step.accurate and not is_rejected
        )
        failures = 0 if is_trusted or move.gain > move.negligible else state.failures + 1
        # Newton's steps have shown how little is left, and this step has not refuted it.
        if gain <= move.negligible + state.known_gap < np.inf:
            return replace(state, end=Status.CONVERGED)
        end = Status.STALLED if failures >= idle else Status.CONVERGED
        return replace(
            state,
            idle=idle,
            failures=failures,
            known_gap=np.inf,
            end=end if idle >= self.patience else None,
        )


class PatientStopping(Stopping):
    """Waits for other cautions, and for a half-step on each side."""

    patience = 4
