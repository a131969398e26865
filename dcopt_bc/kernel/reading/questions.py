"""Reads the keys that say which question a problem asks, and refuses what that question cannot have."""

from typing import Any

from flint import fmpq

from dcopt_bc.kernel.automaton import Automaton, Command, Disturbance
from dcopt_bc.kernel.errors import ProblemError, listed, table
from dcopt_bc.kernel.reading.parser import Parser

_LAWS = {"normal": "[mean, deviation]", "uniform": "[lower, upper]", "exponential": "rate"}
_REASONS: dict[Command, str] = {
    "prove": "has an initial set, and no noise and no inputs",
    "bound": "has `noise` or `diffusion`",
    "synthesize": "has `inputs`",
    "region": "lacks `initial`",
}


def command_for(document: dict[str, Any], has_initial: bool) -> Command:
    marks: dict[Command, object] = {
        "bound": document.get("noise") or document.get("diffusion"),
        "synthesize": document.get("inputs"),
        "region": not has_initial,
    }
    asked = [command for command, mark in marks.items() if mark]
    if len(asked) > 1:
        raise ProblemError(f"the problem {_REASONS[asked[0]]}, but also {_REASONS[asked[1]]}")
    if "equilibrium" in document and has_initial:
        raise ProblemError("`equilibrium` is for `region`, whose problem has no `initial`")
    return asked[0] if asked else "prove"


def require_command(problem: Automaton, command: Command) -> None:
    if problem.asks != command:
        reason = _REASONS[problem.asks]
        raise ProblemError(f"the problem {reason}, so it is for `{problem.asks}`, not `{command}`")


def read_noise(parser: Parser, name: str, value: Any) -> Disturbance:
    """Its bounds are nominal, and only give it a scale."""
    key = f"noise.{name}"
    if len(table(value, f"`{key}`", (), _LAWS)) != 1:
        raise ProblemError(f"`{key}` needs one law, such as {{ normal = [0, 0.1] }}")
    [(law, given)] = value.items()
    given = listed(given, f"`{key}`") if isinstance(given, list) else [given]
    numbers = tuple(parser.number(each, key) for each in given)
    if law == "exponential":
        is_sound = len(numbers) == 1 and numbers[0] > 0
    else:
        is_sound = len(numbers) == 2 and numbers[1] >= (numbers[0] if law == "uniform" else 0)
    if not is_sound:
        raise ProblemError(
            f"`{key}` must be {law} = {_LAWS[law]}, with a spread that is not negative"
        )
    return Disturbance(name, fmpq(-1), fmpq(1), role=law, parameters=numbers)


def require_fit(problem: Automaton) -> None:
    """The problem must have only what its question's rule can take."""
    asks, [mode, *others] = problem.asks, problem.modes
    is_stepped = problem.is_discrete
    if problem.noise and not is_stepped:
        raise ProblemError("`noise` is for `update`; a flow takes `diffusion`")
    if problem.diffusion and is_stepped:
        raise ProblemError("`diffusion` is for `flow`; an update takes `noise`")
    end = problem.horizon if is_stepped else None
    if end is not None and not (end.is_constant() and end.leading_coefficient().q == 1):
        raise ProblemError("with `update`, `horizon` must be a whole number of steps")
    if asks != "prove" and (others or len(problem.transitions) > is_stepped):
        raise ProblemError(
            f"the problem {_REASONS[asks]}, and `{asks}` takes no modes or transitions"
        )
    if asks in ("bound", "region") and problem.applications:
        term = problem.applications[-1].text
        raise ProblemError(
            f"the problem {_REASONS[asks]}, and `{asks}` takes polynomials only, not `{term:.60}`"
        )
    if asks == "region":
        if len(mode.domain) != 1 or any(atom.relation == "==" for atom in mode.domain[0]):
            raise ProblemError("without `initial`, `domain` must be inequalities joined by `and`")
        if problem.horizon is not None:
            raise ProblemError("the problem lacks `initial`, and `region` takes no `horizon`")
    point = dict[str | int, fmpq](enumerate(problem.equilibrium))
    for name, change in zip(problem.variables, problem.changes(0) if point else (), strict=False):
        if not change.subs(point).is_zero():
            raise ProblemError(f"`equilibrium` must be exact, but `{name}` does not rest there")
