"""Checks a barrier that comes from anywhere."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice, product
from os import PathLike
from typing import Any

import dcopt
from dcopt_bc.abstraction.variants import Variants
from dcopt_bc.algebra.rationals import simplest
from dcopt_bc.algebra.work import Budget
from dcopt_bc.api.conclusion import conclude
from dcopt_bc.api.files import reading
from dcopt_bc.api.result import Result, Verdict, Violation
from dcopt_bc.api.stopping import Call
from dcopt_bc.api.sympy_text import as_text
from dcopt_bc.api.system import System, automaton_of
from dcopt_bc.barriers.conditions import Condition, Flow, Initial, Jump, Step, Unsafe
from dcopt_bc.kernel.argument import Claim, Comparison
from dcopt_bc.kernel.automaton import Atom, Automaton, Cell, holds_at, mover
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.elementary.sides import has_disturbance
from dcopt_bc.kernel.errors import table
from dcopt_bc.kernel.obligations import of_jump, of_safety, of_start
from dcopt_bc.kernel.reading.reader import read_beside
from dcopt_bc.kernel.smt import Z3
from dcopt_bc.kernel.terms import variables_of
from dcopt_bc.lemmas.invariance import establish, exit_cells, leaving
from dcopt_bc.lemmas.options import Options
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.lemmas.refuter import Refuter
from dcopt_bc.search.lines import Finding
from dcopt_bc.search.schedule import Shared
from dcopt_bc.search.witnesses import Witnesses

_HIGHEST_ORDER, _MOST_PINNED = 5, 6
# The work for one program, and for one question to Z3.
_ROUNDS = ((0.15, 0.0), (0.5, 0.5), (2.0, 2.0), (12.0, 15.0), (120.0, 150.0))
_FAILURES: dict[type[Condition], str] = {
    Initial: "it is positive at an initial state",
    Unsafe: "it is not positive at an unsafe state",
    Flow: "the flow carries it above zero from a state where it is zero",
    Jump: "a jump makes it positive",
    Step: "a step makes it positive",
}


def verify(
    system: System | str | PathLike[str],
    barrier: Any,
    *,
    time_limit: float = 60.0,
    seed: int = 0,
    backend: "str | dcopt.ConvexSubproblemSolver" = "auto",
) -> Result:
    """Prove that B <= 0, or else B < 0, is an invariant that excludes the unsafe set.

    `barrier` is B, as text or in SymPy, or a mapping that gives one for each mode. Its decimals
    are taken exactly. A barrier that fails gives the verdict `unknown`, with a `violation`.
    """
    call = Call(system, time_limit)
    options = Options(time_limit=time_limit, seed=seed, backend=backend)
    with call.within_limit():
        automaton, atoms = _read(call.problem("prove"), barrier)
        with Z3() as z3:
            shared = Shared(automaton, options, z3)
            if automaton.applications:
                _decide_with_functions(call, shared, atoms)
            else:
                # A barrier holds for all time, or is none.
                _decide(call, shared.refuter(replace(automaton, horizon=None)), atoms)
    return call.finished(
        "the barrier was neither proved nor refuted" + (f": {call.stop}" if call.stop else "")
    )


def _decide(call: Call, refuter: Refuter, atoms: Mapping[int, Atom]) -> None:
    """Look for a proof for the atoms, or a point against them, with ever more budget."""
    reachable = Reachable.nothing(refuter.automaton)
    for solve, smt in _ROUNDS:
        budget = Budget(solve=solve, smt=smt)
        if proved := _proved(refuter, atoms, budget):
            return conclude(call, Finding(refuter, [proved]))
        for condition, mode, cell in _failures(reachable, atoms):
            if (point := _witness(refuter, cell, budget.part(smt=max(smt, 0.3)))) is not None:
                call.result = _refuted(call.system, condition, mode, point)
                # Where the closed set only touches the unsafe one, the open set may still do.
                may_be_open = condition is Unsafe and solve < _ROUNDS[2][0]
                open_cells = _unsafe_cells(reachable, _strict(atoms)) if may_be_open else None
                if open_cells is None or not refuter.refute_all(open_cells, budget):
                    return None
    return None


def _decide_with_functions(call: Call, shared: Shared, atoms: Mapping[int, Atom]) -> None:
    """Look for a point against the atoms, and then for a proof in one abstraction after another."""
    problem, witnesses = shared.problem, Witnesses(shared.problem, atoms, shared.options.seed)
    for condition, mode, point in islice(witnesses, 1):
        call.result = _refuted(call.system, condition, mode, point)
        # Where the closed set only touches the unsafe one, the open set may still do.
        if condition is not Unsafe:
            return
    named = variables_of(*(atom.polynomial for atom in atoms.values()))
    points = {mode: witnesses.inside(mode) for mode in atoms}
    variants = Variants(replace(problem, horizon=None), shared.sides, points, named)
    own = [
        (each, shared.refuter(each.automaton))
        for each in variants
        if named <= {*each.abstracted.states}
    ]
    for (solve, smt), (variant, refuter) in product(_ROUNDS[: 1 if call.result else None], own):
        move = mover(
            {k: place for place, k in enumerate(variant.abstracted.states)}, refuter.ring.nvars()
        )
        moved = {mode: Atom(move(atom.polynomial), ">=") for mode, atom in atoms.items()}
        if proved := _proved(refuter, moved, Budget(20 * solve, solve, smt)):
            conclude(call, Finding(refuter, [proved], variant), shared.sides)
            return


def _proved(refuter: Refuter, atoms: Mapping[int, Atom], budget: Budget) -> Reachable | None:
    reachable = Reachable.nothing(refuter.automaton)
    for own in (atoms, _strict(atoms)):
        if refuter.refute_all(_unsafe_cells(reachable, own), budget) and (
            found := establish(refuter, reachable, own, budget)
        ):
            return reachable.plus(found)
    return None


def _strict(atoms: Mapping[int, Atom]) -> dict[int, Atom]:
    return {mode: Atom(atom.polynomial, ">") for mode, atom in atoms.items()}


def _read(problem: Automaton, barrier: Any) -> tuple[Automaton, dict[int, Atom]]:
    """The problem with the barrier's applications too, and where each mode's barrier is at most 0."""
    with reading():
        names, text = [mode.name for mode in problem.modes], as_text(barrier)
        text = text if isinstance(text, dict) else dict.fromkeys(names, text)
        by_mode = table(text, "the barrier", names, ())
        wider, barriers = read_beside(problem, [by_mode[name] for name in names], "barrier")
    if has_disturbance(wider, variables_of(*barriers)):
        raise dcopt.InputError("a barrier cannot depend on a disturbance")
    return wider, {mode: Atom(-each, ">=") for mode, each in enumerate(barriers)}


def _claims(atoms: Mapping[int, Atom]) -> dict[int, Claim]:
    return {mode: Claim(atom, Comparison(0 * atom.polynomial)) for mode, atom in atoms.items()}


def _unsafe_cells(reachable: Reachable, atoms: Mapping[int, Atom]) -> list[Cell]:
    return [cell for _, cell in in_time(of_safety(reachable.automaton, [_claims(atoms)]))]


def _failures(
    reachable: Reachable, atoms: Mapping[int, Atom]
) -> Iterator[tuple[type[Condition], int, Cell]]:
    """The cells at whose points the barrier breaks the definition, each with condition and mode."""
    automaton, claims = reachable.automaton, _claims(atoms)
    for index, mode in enumerate(automaton.modes):
        starts = [cell for _, cell in of_start(mode, range(len(mode.initial)), claims[index])]
        yield from ((Initial, index, inside + cell) for inside in mode.domain for cell in starts)
    for number, jump in enumerate(automaton.transitions):
        kind = Step if jump.is_step else Jump
        yield from ((kind, jump.source, cell) for _, cell in of_jump(automaton, (), claims, number))
    for index, cell in reachable.unsafe_pieces():
        yield from ((Unsafe, index, each) for each in reachable.cells(index, (atoms[index], *cell)))
    for index, claim in claims.items():
        yield from ((Flow, index, cell) for cell in exit_cells(reachable, index, claim))
    for index, claim in claims.items() if automaton.has_state_alone else ():
        chain = [claim.atom.polynomial, automaton.modes[index].derivative(claim.atom.polynomial)]
        while len(chain) <= _HIGHEST_ORDER and len(chain[-1]) < 100:
            chain.append(automaton.modes[index].derivative(chain[-1]))
            yield from ((Flow, index, cell) for cell in reachable.cells(index, leaving(chain)))


def _witness(refuter: Refuter, cell: Cell, budget: Budget) -> list[float] | None:
    """A point of the cell that exact arithmetic or Z3 confirms."""
    if refuter.lemma_for(cell) is not None:
        return None
    pinned = []
    if (near := refuter.point_in(cell)) is not None:
        for tolerance in (1e-2, 1e-5, 1e-12):
            exact = list(map(simplest, near.tolist(), (tolerance * refuter.frame.radius).tolist()))
            if holds_at(cell, exact):
                return list(map(float, exact))
        # With all but one coordinate fixed near that point, Z3 decides in any dimension.
        fixed = tuple(Atom(x - c, "==") for x, c in zip(refuter.ring.gens(), exact, strict=True))
        free = sorted(variables_of(*(a.polynomial for a in cell if a.relation == "==")))
        pinned = [cell + fixed[:k] + fixed[k + 1 :] for k in free[:_MOST_PINNED]]
    for query in (*pinned, cell):
        if point := refuter.ask_z3(query, budget).point:
            return list(map(float, point))
    return None


def _refuted(system: System, condition: type[Condition], mode: int, point: list[float]) -> Result:
    automaton = automaton_of(system)
    names = automaton.names[: automaton.base] if condition in (Flow, Step) else automaton.variables
    values = dict(zip(names, point, strict=False))
    place = ", ".join(f"{name} = {value:.12g}" for name, value in values.items())
    where = f" in mode {automaton.modes[mode].name}" * (len(automaton.modes) > 1)
    message = f"the barrier is not valid: {_FAILURES[condition]}{where}\nat {place}"
    message += "\nthe system may still be safe"
    violation = Violation(condition.name, automaton.modes[mode].name, values)
    return Result(system, Verdict.UNKNOWN, message, violation=violation)
