"""Finds a feedback law that keeps a system safe."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import dcopt
from dcopt.shared.files import write_atomically
from dcopt_bc.api.conclusion import argued, conclude_with, simplify, vacuity
from dcopt_bc.api.result import Result
from dcopt_bc.api.statements import law_texts
from dcopt_bc.api.stopping import TO_CHECK, Call
from dcopt_bc.api.sympy_text import polynomial_expression
from dcopt_bc.api.system import System, automaton_of, symbols_of, system_of
from dcopt_bc.kernel.automaton import Automaton
from dcopt_bc.kernel.questions.control import closed_loop, closed_tables
from dcopt_bc.kernel.texts import atom_text
from dcopt_bc.lemmas.options import Options
from dcopt_bc.lemmas.refuter import open_refuter
from dcopt_bc.questions.control import Controllers, Loop
from dcopt_bc.questions.laws import Controller
from dcopt_bc.search.schedule import Shared

if TYPE_CHECKING:
    from dcopt_bc.plotting.subject import Subject


@dataclass(frozen=True, eq=False, repr=False)
class SynthesisResult(Result):
    """What `synthesize` returns. Its verdict and its invariant are about the closed loop."""

    _controller: Controller = ()

    @property
    def controller(self) -> dict[str, Any] | None:
        """A SymPy polynomial in the state for each input, or None for `unknown`."""
        if not self._controller:
            return None
        symbols = symbols_of(self.system)
        laws = (polynomial_expression(law, symbols) for law in self._controller)
        return dict(zip(self._texts, laws, strict=True))

    @property
    def closed_loop(self) -> System:
        """A system for `prove`, in which it is also unsafe to leave the domain or an input's bounds."""
        return system_of(closed_loop(*self._loop), self.system.name)

    def save_closed_loop(self, path: str | PathLike[str]) -> None:
        """Write that as a problem file, with the invariant's inequalities as its hints."""
        from dcopt_bc.formats.tables import problem_text

        tables = closed_tables(*self._loop)
        [mode] = tables.pop("modes").values()
        tables = {key: value for key, value in (tables | mode).items() if value and value != "true"}
        if self._invariant is not None and self._invariant.automaton.is_plain:
            names, cells = self._invariant.automaton.names, self._invariant.regions[0]
            tables["hints"] = [atom_text(atom, names) for cell in cells for atom in cell]
        write_atomically(path, problem_text({"name": self.system.name} | tables))

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"controller": self._texts or None}

    @property
    def _loop(self) -> tuple[Automaton, Controller]:
        if not self._controller:
            raise dcopt.InputError("there is no closed loop: no controller was found")
        return automaton_of(self.system), self._controller

    @property
    def _texts(self) -> dict[str, str]:
        return law_texts(*self._loop) if self._controller else {}

    def _subject(self) -> "Subject":
        """Without a controller, the inputs act as disturbances do."""
        if not self._controller:
            return super()._subject()
        title = "\n".join(
            [f"{self.system.name}: {self.verdict}", *(d[:90] for d in self._details())]
        )
        return replace(super()._subject(), problem=closed_loop(*self._loop), title=title)

    def _summary(self) -> str:
        return ", ".join(f"{name} = {law}" for name, law in self._texts.items())

    def _details(self) -> list[str]:
        return [f"controller: {name} = {law}" for name, law in self._texts.items()]


def synthesize(
    system: System | str | PathLike[str],
    *,
    degree: int | None = None,
    time_limit: float = 60.0,
    memory_limit: float = 2000.0,
    seed: int = 0,
    decomposer: "str | dcopt.Decomposer | None" = None,
    backend: "str | dcopt.ConvexSubproblemSolver" = "auto",
    progress: Callable[[str], None] | None = None,
) -> SynthesisResult:
    """Find a feedback under which no run is unsafe or leaves the domain, and inputs keep their bounds.

    The other options are those of `prove`.

    Args:
        system: One with `inputs`.
        degree: That of the controller. By default it is affine, and then up to cubic.
    """
    call, search = Call(system, time_limit), None
    limits: dict[str, Any] = {"time_limit": time_limit, "memory_limit": memory_limit}
    options = Options(degree=degree, seed=seed, decomposer=decomposer, backend=backend, **limits)
    with call.within_limit(), open_refuter(call.problem("synthesize"), options) as refuter:
        tell = call.reporter(progress)
        share = partial(Shared, options=replace(options, degree=None), z3=refuter.z3, tell=tell)
        search = Controllers(refuter, share, tell)
        if (loop := search.search()) is not None:
            _conclude(call, loop)
    return call.finished_search("no controller was proved", SynthesisResult, _doubt(search))


def _conclude(call: Call, loop: Loop) -> None:
    assert loop.found is not None
    found, closed = simplify(call, loop.found), loop.shared.problem
    with call.within_limit(TO_CHECK):
        argument, invariant = argued(closed, found)
        argument = replace(
            argument, automaton=automaton_of(call.system), controller=loop.controller
        )
        result = partial(
            SynthesisResult,
            warnings=vacuity(loop.shared.sides if found.variant else found.refuter),
            _invariant=invariant,
            domain_is_proved=all(automaton_of(call.system).modes[0].domain),
            _controller=loop.controller,
        )
        conclude_with(call, argument, found.refuter.z3, result)


def _doubt(search: Controllers | None) -> str:
    if search is None or search.room is None:
        return ""
    if search.room <= 0:
        return "each one that was simulated had an unsafe run, or broke the domain or a bound"
    return f"some did well in simulations, and {len(search.tried)} were put to the prover"
