"""Designs a controller of fixed structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dcopt import ConvexSubproblemSolver, Decomposer, InputError, Settings, Status, open_executor
from dcopt.control.diagnosis import fixed_unstable_mode
from dcopt.control.goal import Goal
from dcopt.control.lyapunov import certificate
from dcopt.control.measures import is_stable
from dcopt.control.plant import Plant, closed_loop, gain_shape, with_controller_states
from dcopt.control.request import as_gain, as_plants, balanced_goal, gain_limits
from dcopt.control.restarts import Attempt, Method, attempts
from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline


@dataclass(frozen=True, eq=False)
class Design:
    """A controller and what it achieves, recomputed from the closed loop.

    Attributes:
        status: `feasible` with a controller that meets every requirement, `infeasible` where none
            can exist, `not_found`, `stopped` or `interrupted`. No global optimum is claimed.
        message: The reason, in words.
        gain: K in u = Ky (positive feedback), or None. A dynamic controller is [[D, C], [B, A]].
        value: The objective, for the worst plant.
        abscissa: The worst spectral abscissa, or radius. Without a gain, the best one reached.
        lyapunov: For each plant a checked matrix P, or None where rounding allows none.
        certified_value: The level that those matrices prove, a little above `value`.
    """

    status: Status
    message: str
    gain: Floats | None = None
    value: float | None = None
    abscissa: float | None = None
    lyapunov: tuple[Floats, ...] | None = field(default=None, repr=False)
    certified_value: float | None = None
    seconds: float = 0.0
    _order: int = field(default=0, repr=False)
    _dt: float = field(default=0.0, repr=False)

    @property
    def controller(self) -> Any:
        """A python-control `StateSpace` from y to u. Close the loop with `sign=+1`, or by `lft`."""
        if self.gain is None:
            raise LookupError(f"there is no controller: {self.message}")
        try:
            import control
        except ImportError:
            raise InputError("this needs python-control: install dcopt's `control` extra") from None
        gain, (u, y) = self.gain, np.subtract(self.gain.shape, self._order)
        return control.ss(gain[u:, y:], gain[u:, :y], gain[:u, y:], gain[:u, :y], self._dt)


def design(
    plant: Plant | Sequence[Plant] | Any,
    objective: Literal["stabilize", "abscissa", "h2", "hinf"] | str = "stabilize",
    *,
    order: int = 0,
    pattern: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    start: ArrayLike | None = None,
    hinf_bound: float | None = None,
    polish: bool = True,
    time_limit: float = 30.0,
    seed: int = 0,
    workers: int = 1,
    decomposer: str | Decomposer = "factored",
    backend: str | ConvexSubproblemSolver = "auto",
    callback: Callable[[Design], bool | None] | None = None,
) -> Design:
    """Find an output-feedback controller.

    Args:
        plant: A `Plant` or a python-control `StateSpace`, or a list that shares one controller.
        objective: In discrete time, "abscissa" minimises the spectral radius.
        order: The number of controller states.
        pattern: Nonzero where an entry of the gain is free, and zero where it must be zero.
        bounds: (lower, upper) for the free entries.
        start: A gain to try first. It need not stabilise.
        hinf_bound: With "h2", a bound on the H-infinity norm.
        polish: Follow the DC steps with steps in the space of gains.
        callback: Gets the best design after each start, and stops the search by returning True.
    """
    options = {"decomposer": decomposer, "backend": backend, "seed": seed}
    Settings(time_limit=time_limit, decomposer=decomposer, backend=backend, seed=seed)
    deadline = Deadline(time_limit)
    if not isinstance(order, int) or order < 0:
        raise InputError(f"`order` must be a whole number from 0 up, not {order!r}")
    plants = [with_controller_states(each, order) for each in as_plants(plant)]
    shape, direct = gain_shape(plants[0]), plants[0].D22
    if any(each.D22.any() for each in plants) and (
        len(plants) > 1 or pattern is not None or bounds is not None
    ):
        raise InputError(
            "with feedthrough from u to y, only one plant and a free gain are supported"
        )
    limits = gain_limits(shape, pattern, bounds)
    goal, units = balanced_goal(plants, objective, limits, hinf_bound)
    first = None if start is None else _through(as_gain(start, shape, "start"), direct) / units
    reachable = _without_obstacles(goal, plants)
    if isinstance(reachable, str):
        return Design(Status.INFEASIBLE, reachable, seconds=deadline.elapsed)

    def report(attempt: Attempt) -> Design:
        gain = (attempt.gain * units).clip(*limits)
        found = _assessed(reachable, plants, gain, attempt, hinf_bound)
        return replace(found, seconds=deadline.elapsed, _order=order, _dt=plants[0].dt)

    best, stop = None, None
    # The rest of the time goes to the certificate.
    search = Deadline(0.97 * time_limit)
    try:
        with open_executor(workers) as executor:
            for best in attempts(
                reachable, Method(polish, options), first, search, seed, (executor, workers)
            ):
                if callback is not None and callback(report(best)):
                    stop = Status.STOPPED
                    break
    except KeyboardInterrupt:
        stop = Status.INTERRUPTED
    if best is None:
        return Design(Status.INTERRUPTED, "interrupted", seconds=deadline.elapsed)
    result = _certified(report(best), plants, reachable)
    gain = None if result.gain is None else _through(result.gain, -direct)
    return replace(result, status=stop or result.status, gain=gain, seconds=deadline.elapsed)


def _through(gain: Floats, direct: Floats) -> Floats:
    """The gain from y less its feedthrough, for the gain from y; and back, with `-direct`."""
    if not direct.any():
        return gain
    try:
        return np.linalg.solve(np.eye(len(gain)) - gain @ direct, gain).astype(float)
    except np.linalg.LinAlgError:
        raise InputError("the feedthrough from u to y makes the loop ill-posed") from None


def _without_obstacles(goal: Goal, plants: Sequence[Plant]) -> Goal | str:
    """The goal over the gains that can reach it, or the reason why none can."""
    for plant, scaled in zip(plants, goal.plants, strict=True):
        if reason := fixed_unstable_mode(plant, scaled):
            return reason
    if goal.measure != "h2" or plants[0].discrete:
        return goal
    structure = goal.structure.without_feedthrough(goal.plants)
    if structure is None:
        return "the H2 norm is infinite: no allowed gain cancels the feedthrough D11 + D12·K·D21"
    return replace(goal, structure=structure)


def _assessed(
    goal: Goal, plants: Sequence[Plant], gain: Floats, attempt: Attempt, hinf_bound: float | None
) -> Design:
    """What the gain achieves on the plants as the user gave them."""
    own = replace(goal, plants=plants)
    abscissa, word = own.worst(gain, "abscissa"), "radius" if plants[0].discrete else "abscissa"
    poles = np.concatenate([np.linalg.eigvals(closed_loop(plant, gain).A) for plant in plants])
    if not (goal.stabilizes(attempt.gain) and is_stable(poles, plants[0].discrete, margin=0.0)):
        reason = f"no stabilising controller was found; the best spectral {word} was {abscissa:.6g}"
    elif hinf_bound is not None and (norm := own.worst(gain, "hinf")) > hinf_bound:
        reason = (
            f"no controller within the H-infinity bound was found; the best norm was {norm:.6g}"
        )
    elif np.isfinite(value := own.worst(gain, goal.measure)):
        return Design(Status.FEASIBLE, "the closed loop was checked", gain, value, abscissa)
    else:
        reason = (
            "no stabilising controller without feedthrough was found, so the H2 norm is infinite"
        )
    advice = "; try a higher order, a start, or more time"
    return Design(Status.NOT_FOUND, reason + advice, abscissa=abscissa)


def _certified(found: Design, plants: Sequence[Plant], goal: Goal) -> Design:
    if found.gain is None or found.value is None:
        return found
    proofs = [
        certificate(closed_loop(plant, found.gain), goal.measure, found.value) for plant in plants
    ]
    checked = [proof for proof in proofs if proof is not None]
    if len(checked) < len(plants):
        return replace(
            found, message=f"{found.message}; it is too ill-conditioned for a Lyapunov matrix"
        )
    matrices, levels = zip(*checked, strict=True)
    return replace(found, lyapunov=matrices, certified_value=max(levels))
