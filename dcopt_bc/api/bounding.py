"""Bounds the chance that a noisy system reaches its unsafe set."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import chain
from math import inf, nextafter
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

from flint import fmpq

import dcopt
from dcopt_bc.algebra.rationals import exactly
from dcopt_bc.api.conclusion import DOMAIN_IS_ASSUMED, conclude_with, vacuity
from dcopt_bc.api.result import Result, Verdict
from dcopt_bc.api.statements import scope
from dcopt_bc.api.stopping import Call
from dcopt_bc.api.system import System, automaton_of
from dcopt_bc.kernel.argument import Argument
from dcopt_bc.kernel.automaton import EVERYWHERE
from dcopt_bc.kernel.questions.chance import chance_obligations
from dcopt_bc.lemmas.options import Options
from dcopt_bc.lemmas.refuter import open_refuter
from dcopt_bc.lemmas.sides import known_proofs
from dcopt_bc.questions.chance import certainty, chances
from dcopt_bc.simulation.chances import Estimate, estimated

if TYPE_CHECKING:
    from dcopt_bc.plotting.subject import Subject

_DRAWN_RUNS = 24


@dataclass(frozen=True, eq=False, repr=False)
class BoundResult(Result):
    """What `bound` returns. Its verdict is `bounded`, or `unknown` where `at_most` was not reached."""

    _bound: fmpq | None = None
    _estimate: Estimate | None = field(default=None, repr=False)

    @property
    def probability(self) -> float | None:
        """The proved bound, rounded up."""
        if self._bound is None:
            return None
        value = float(self._bound)
        return value if exactly(value) >= self._bound else nextafter(value, inf)

    @property
    def estimate(self) -> dict[str, Any] | None:
        """By Monte Carlo, and no proof: the `value`, or `hits` in `runs`, from `start` up to `time`."""
        if (own := self._estimate) is None:
            return None
        start = dict(zip(self.system.variables, own.start.tolist(), strict=True))
        counts = {"value": own.share, "hits": own.hits, "runs": own.runs}
        return {"method": "Monte Carlo", **counts, "start": start, "time": own.time}

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"probability": self.probability, "estimate": self.estimate}

    def _subject(self) -> "Subject":
        subject = super()._subject()
        if self._bound is not None:
            subject = replace(subject, title=f"{self.system.name}: {self._details()[0]}")
        runs = self._estimate.legs[:_DRAWN_RUNS] if self._estimate else []
        return replace(subject, runs=[[leg] for leg in runs], label="random runs")

    def _summary(self) -> str:
        return f"at most {float(self._bound or 0):g}"

    def _details(self) -> list[str]:
        lines = []
        if self._bound is not None:
            until = scope(automaton_of(self.system))
            lines.append(
                f"chance of reaching the unsafe set{until}: at most {float(self._bound):g}"
            )
        if (own := self._estimate) is not None:
            lines.append(
                f"Monte Carlo estimate, which is no proof: {own.share:.3g} ({own.hits} of {own.runs} "
                f"runs up to t = {own.time:.4g}, from the start that seems worst)"
            )
        return lines


def bound(
    system: System | str | PathLike[str],
    *,
    at_most: float | None = None,
    degree: int | None = None,
    time_limit: float = 60.0,
    memory_limit: float = 2000.0,
    seed: int = 0,
    backend: "str | dcopt.ConvexSubproblemSolver" = "auto",
    progress: Callable[[str], None] | None = None,
    callback: Callable[[BoundResult], object] | None = None,
) -> BoundResult:
    """Prove as low a bound as it can on the chance of reaching the unsafe set, from any initial state.

    A time limit or Ctrl-C returns the lowest so far. The other options are those of `prove`.

    Args:
        system: One with `noise` or `diffusion`.
        at_most: Stop at a bound this low. The verdict is `unknown` without one.
        degree: The highest that the barriers may have.
        callback: Gets the result for each lower bound.
    """
    call, goal = Call(system, time_limit), _goal(at_most)
    limits: dict[str, Any] = {"time_limit": time_limit, "memory_limit": memory_limit}
    options = Options(degree=degree, seed=seed, backend=backend, **limits)
    with call.within_limit(), open_refuter(problem := call.problem("bound"), options) as refuter:
        tell = call.reporter(progress)
        tell("Monte Carlo runs")
        estimate = estimated(problem, refuter.frame, refuter.random)
        warnings = vacuity(refuter) + (DOMAIN_IS_ASSUMED,) * (problem.modes[0].domain != EVERYWHERE)
        for chance in chain([certainty(problem)], chances(refuter, estimate, tell)):
            proofs = known_proofs(refuter, chance_obligations(problem, chance))
            result = partial(
                BoundResult, warnings=warnings, _bound=chance.probability, _estimate=estimate
            )
            conclude_with(call, Argument(problem, sides=proofs, claim=chance), refuter.z3, result)
            call.reporter(callback)(best := _finished(call, goal))
            if call.stop or (goal is not None and best.verdict is Verdict.BOUNDED):
                break
    return _finished(call, goal)


def _goal(at_most: float | None) -> fmpq | None:
    """A float means the decimal that it prints as."""
    if at_most is None:
        return None
    if not isinstance(at_most, Real) or not 0 <= float(at_most) <= 1:
        raise dcopt.InputError(f"`at_most` must be a probability from 0 to 1, not {at_most!r}")
    return fmpq(*Fraction(str(at_most)).as_integer_ratio())


def _finished(call: Call, goal: fmpq | None) -> BoundResult:
    result: BoundResult = call.finished_search("no bound was proved", BoundResult)
    if result._bound is None:
        return result
    if goal is not None and result._bound > goal:
        missed = (
            f"no bound of at most {float(goal):g} was proved: {call.stop or 'every step was tried'}"
        )
        return replace(result, verdict=Verdict.UNKNOWN, message=missed)
    trivial = ("no bound below 1 was proved",) * (result._bound >= 1)
    return replace(result, warnings=(*trivial, *result.warnings))
