"""Finds decomposers and back ends by name: ours, then those that other packages register."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pkgutil import resolve_name
from typing import Generic, TypeVar

from dcopt.conic.solver import ConvexSubproblemSolver
from dcopt.decomposers.base import Decomposer
from dcopt.support.errors import InputError

Part = TypeVar("Part")


@dataclass(frozen=True)
class Registry(Generic[Part]):
    """The implementations of one extension point. `group` names its entry points."""

    kind: str
    base: Callable[[], Part]
    group: str
    built_in: dict[str, str]

    def resolve(self, choice: str | Part) -> Part:
        """The implementation with this name, or `choice` itself if it is one."""
        part = self._load(choice) if isinstance(choice, str) else choice
        if self.base not in type(part).__mro__:
            raise InputError(
                f"a {self.kind} must be a name or an instance of {self.base.__name__}, not {part!r}"
            )
        return part

    def _load(self, name: str) -> Part:
        if name in self.built_in:
            return resolve_name(f"{self.group}.{self.built_in[name]}")()
        registered = metadata.entry_points(group=self.group)
        if name not in registered.names:
            known = ", ".join([*self.built_in, *sorted(registered.names)])
            raise InputError(f"unknown {self.kind} `{name}`; choose one of: {known}")
        try:
            return registered[name].load()()
        except Exception as error:
            raise InputError(f"the {self.kind} `{name}` could not be loaded: {error}") from error


DECOMPOSERS: Registry[Decomposer] = Registry(
    "decomposer",
    Decomposer,
    "dcopt.decomposers",
    {
        "factored": "factored:FactoredDecomposer",
        "eigen": "eigen:EigenDecomposer",
        "upper-bound": "eigenvalue_bound:UpperBoundDecomposer",
        "lower-bound": "eigenvalue_bound:LowerBoundDecomposer",
        "sdp": "sdp:SdpDecomposer",
        "sdp-diagonal": "sdp:DiagonalSdpDecomposer",
    },
)
BACKENDS: Registry[ConvexSubproblemSolver] = Registry(
    "back end",
    ConvexSubproblemSolver,
    "dcopt.backends",
    {
        "auto": "auto:AutoSolver",
        "clarabel": "clarabel:ClarabelSolver",
        "cvxopt": "cvxopt:CvxoptSolver",
        "picos": "picos:PicosSolver",
        "mosek": "mosek:MosekSolver",
        "scs": "scs:ScsSolver",
    },
)
