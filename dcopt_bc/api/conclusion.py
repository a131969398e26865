"""Turns the end of a search into a result. This is the only place that gives a verdict."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from dcopt_bc.algebra.costs import gram_seconds
from dcopt_bc.algebra.work import Budget
from dcopt_bc.api.certificate import Certificate
from dcopt_bc.api.counterexample import claim, counterexample_of
from dcopt_bc.api.result import Result, Verdict
from dcopt_bc.api.stopping import OUT_OF_TIME, TO_CHECK, TOO_SHORT, Call
from dcopt_bc.api.system import System, automaton_of
from dcopt_bc.kernel.argument import Argument, Case, Rejected
from dcopt_bc.kernel.automaton import EVERYWHERE, Cell, Region
from dcopt_bc.kernel.check import check_argument
from dcopt_bc.kernel.cutoff import require_time
from dcopt_bc.kernel.errors import LimitError
from dcopt_bc.kernel.reading.regions import comparison, intersection, union
from dcopt_bc.lemmas.assembly import assembled
from dcopt_bc.lemmas.domain import is_domain_kept
from dcopt_bc.lemmas.reachable import Reachable
from dcopt_bc.lemmas.refuter import Refuter
from dcopt_bc.search.attempts import Report
from dcopt_bc.sos.program import BORDERLINE

logger = logging.getLogger(__name__)

_UNCHECKED = "a proof was found, but its check was not finished"
_MAY_BE_VACUOUS = "the proof may be vacuous: the search for initial and unsafe states was cut short"
_DOMAIN_IS_ASSUMED = "the domain is assumed: runs count only while they stay in it"
_DOMAIN_IS_PROVED = "the domain is proved too: no run can leave it"
# Z3 has decided each of its cells within the search's budget. This is only a backstop.
_SECONDS_FOR_Z3 = 600.0


def conclude(call: Call, refuter: Refuter, proved: Sequence[Reachable]) -> None:
    """Make the call's result `safe` if the checker accepts the argument, and `unknown` if not."""
    system = call.system
    call.result = Result(system, Verdict.UNKNOWN, _UNCHECKED)
    with call.within_limit(TO_CHECK):
        call.result = _checked(system, refuter, proved)
        if call.result.verdict is Verdict.SAFE:
            warnings = (*_vacuity(refuter, Budget(0.5, smt=0.2)), *call.result.warnings[1:])
            call.result = replace(call.result, warnings=warnings)
            argument = Argument(refuter.automaton, tuple(each.case for each in proved))
            if _DOMAIN_IS_ASSUMED in warnings and is_domain_kept(refuter, argument):
                call.result = replace(
                    call.result,
                    message=f"{call.result.message}\n{_DOMAIN_IS_PROVED}",
                    warnings=tuple(each for each in warnings if each != _DOMAIN_IS_ASSUMED),
                    domain_is_proved=True,
                )


def _checked(system: System, refuter: Refuter, proved: Sequence[Reachable]) -> Result:
    cases = tuple(assembled(refuter, reachable) for reachable in proved)
    argument = Argument(automaton_of(system), cases)
    identities = (proof for case in cases for proof in case.proofs.values() if proof)
    # The checker tests the matrices of an identity in one go. Its other work heeds the cutoff.
    longest = max((sum(gram_seconds(s.gram) for s in i.squares) for i in identities), default=0.0)

    def is_empty(cell: Cell) -> bool:
        answer = refuter.z3.decide(cell, _SECONDS_FOR_Z3)
        if answer.empty is None:
            require_time()
        return answer.empty is True

    try:
        require_time(longest)
        check_argument(argument, is_empty)
    except (Rejected, LimitError) as reason:
        logger.warning("the checker rejected a proof that the search had made: %s", reason)
        message = f"a proof was found, but the checker rejected it: {reason}"
        return Result(system, Verdict.UNKNOWN, message)
    certificate, modes = Certificate(argument), argument.automaton.modes
    has_domain = any(mode.domain != EVERYWHERE for mode in modes)
    return Result(
        system,
        Verdict.SAFE,
        f"proved by {certificate.basis}",
        certificate,
        warnings=(_MAY_BE_VACUOUS, *[_DOMAIN_IS_ASSUMED] * has_domain),
        _regions=tuple(_invariant(cases, mode) for mode in range(len(modes))),
    )


def with_run(result: Result, report: Report) -> Result:
    """An `unknown` result made `unsafe` by a run that the kernel accepted, or given its suspect."""
    if result.verdict is not Verdict.UNKNOWN:
        return result
    if report.counterexample is not None:
        run = counterexample_of(report.counterexample)
        return replace(result, verdict=Verdict.UNSAFE, message=claim(run.time), counterexample=run)
    return replace(result, suspect=counterexample_of(report.suspect) if report.suspect else None)


def explanation(report: Report, stop: str, has_form: bool) -> str:
    """Why the verdict is unknown."""
    lines = [f"neither a proof nor a counterexample was found: {stop or 'every step was tried'}"]
    if report.suspect is not None:
        lines.append(
            f"suspect: a simulated run seems unsafe, but is not proved: {report.suspect.doubt}"
        )
    lines += ["tried: " + "; ".join(report.tried)] * bool(report.tried)
    lines += [f"skipped as too large: {what}: {why}" for what, why in [*report.skipped.items()][:3]]
    lines += ["not yet tried: " + "; ".join(report.put_off[:3])] * bool(report.put_off)
    if report.unproved_hints:
        lines.append("hints that were not proved: " + "; ".join(report.unproved_hints))
    advice = ["a longer time limit"] * (stop in (OUT_OF_TIME, TOO_SHORT))
    if (closest := report.closest).condition is not None:
        lines.append(
            f"closest: {closest.attempt}, {_shortfall(closest.margin, closest.condition.name)}"
        )
        advice.append(closest.condition.advice)
    advice += ["no fixed barrier form or method"] * has_form
    advice.append("a plot, to see how near the runs come")
    return "\n".join([*lines, "try: " + "; ".join(advice)])


def _shortfall(margin: float, condition: str) -> str:
    if margin > BORDERLINE:
        return "which had a solution in floating point that could not be made exact"
    if margin > -BORDERLINE:
        return f"where the {condition} condition left no margin for rounding"
    return f"where the {condition} condition held the margin at {margin:.2g} (a proof needs it above 0)"


def _invariant(cases: Sequence[Case], mode: int) -> Region:
    claims = ([each[mode] for each in case.invariants if mode in each] for case in cases)
    cells = ([atom for claim in own for atom in claim.atoms] for own in claims)
    return union(intersection(comparison(a.polynomial, a.relation) for a in c) for c in cells)


def _vacuity(refuter: Refuter, budget: Budget) -> tuple[str, ...]:
    modes, found = refuter.automaton.modes, []
    for name in ("initial", "unsafe"):
        cells = [a + b for mode in modes for a in mode.domain for b in getattr(mode, name)]
        if any(refuter.point_in(cell) is not None for cell in cells):
            continue
        if refuter.refute_all(cells, budget):
            found.append(
                f"the proof is vacuous: the {name} set is empty or lies outside the domain"
            )
        elif not any(refuter.ask_z3(cell, budget).point for cell in cells):
            found.append(f"the proof may be vacuous: no {name} state was found in the domain")
    return tuple(found)
