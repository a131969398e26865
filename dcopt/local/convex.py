"""Solves a BMI that has no products, and certifies the answer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcopt.bmi.feasibility import is_feasible
from dcopt.bmi.problem import BMI
from dcopt.conic.bounds import dual_bound
from dcopt.conic.builder import ConicBuilder
from dcopt.conic.cones import psd_rows, second_order_rows, triangle
from dcopt.conic.program import ConicProgram, ConicSolution, ConicStatus
from dcopt.conic.reformulate import dualized, equilibrated
from dcopt.local.run import Run
from dcopt.result import Iterate, Result, Status
from dcopt.support.arrays import Floats

RELATIVE_GAP = 1e-4
_GOOD_GAP = 1e-6
# The bound covers points this many times the size of the solver's, whatever the dual residual.
_REACH = 10.0


def convex_part(bmi: BMI) -> ConicBuilder:
    """Every constraint of `bmi` that has no product."""
    builder = ConicBuilder()
    builder.box(bmi.lower, bmi.upper)
    for add, vector in [(builder.zero, bmi.equalities)] + [
        (builder.second_order, bound) for bound in bmi.norm_bounds
    ]:
        add(vector.constant, vector.linear.row, vector.linear.variable, vector.linear.value)
    for constraint in bmi.constraints:
        if constraint.quadratic is None:
            terms = constraint.linear
            builder.psd(-constraint.constant, terms.row, terms.column, terms.variable, -terms.value)
    return builder


def solve_convex(bmi: BMI, run: Run) -> Result:
    """Solve an LMI problem, in other forms too if the first answer cannot be certified."""
    program = convex_part(bmi).build(np.array(bmi.objective))
    best: Floats | None = None
    bound, gap, message = -np.inf, np.inf, ""
    try:
        for answer in _answers(program, run):
            message = answer.message
            if answer.status is ConicStatus.INFEASIBLE and best is None:
                return run.result(bmi, Status.INFEASIBLE, "a dual certificate was checked")
            if answer.status is ConicStatus.UNBOUNDED and bound == -np.inf:
                return _along_ray(bmi, run)
            if answer.x is None:
                continue
            point = np.clip(answer.x, bmi.lower, bmi.upper)
            if is_feasible(bmi, point) and (best is None or bmi.value(point) < bmi.value(best)):
                best = point
            if not run.settings.certify and best is not None:
                break
            if run.settings.certify and answer.y is not None:
                reach = _REACH * (np.abs(point) + 1e-3 * np.abs(point).max())
                found = dual_bound(program, answer.y, bmi.lower, bmi.upper, reach)
                bound = max(bound, found if bmi.objective.any() else 0.0)
            gap = _gap(bmi, best, bound)
            if gap <= _GOOD_GAP:
                break
    except KeyboardInterrupt:
        return run.result(bmi, Status.INTERRUPTED, "interrupted", best)
    if gap <= RELATIVE_GAP:
        status, message = Status.OPTIMAL, "the point and the dual bound were checked"
    elif run.deadline.passed:
        status, message = Status.TIME_LIMIT, "the time limit was reached"
    elif best is None:
        status, message = Status.NOT_FOUND, f"no answer passed the checks (back end: {message})"
    else:
        status, message = Status.FEASIBLE, "the point is feasible, but not shown to be optimal"
    if best is None:
        return run.result(bmi, status, message)
    value = bmi.value(best)
    reported = min(bound + bmi.offset, value) if np.isfinite(gap) else None
    history = (Iterate(0, value, best, run.deadline.elapsed, reported),)
    return run.result(bmi, status, message, best, bound=reported, history=history)


def _gap(bmi: BMI, point: Floats | None, bound: float) -> float:
    """The relative gap. An objective near zero is measured against the size of its data."""
    if point is None:
        return np.inf
    value = float(bmi.objective @ point)
    floor = 1e-3 * np.abs(bmi.objective).max(initial=0.0) * min(1.0, np.abs(point).max() + 1e-2)
    return abs(value - bound) / (max(abs(value), floor) or 1.0)


def _answers(program: ConicProgram, run: Run) -> Iterator[ConicSolution]:
    """Answers from ever more careful forms of the program. A caller stops when it is content."""
    if not program.b.size:
        ray = ConicStatus.UNBOUNDED if program.c.any() else ConicStatus.OPTIMAL
        yield ConicSolution(ray, -program.c, np.empty(0))
        return
    if not run.settings.certify:
        first = run.solve(program)
        yield first
        if first.status is ConicStatus.LIMIT:
            return
    scaled, unscale = equilibrated(program)
    yield unscale(run.solve(scaled))
    if not run.settings.certify:
        return
    yield run.solve(program)
    for form, back in ((scaled, unscale), (program, lambda answer: answer)):
        dual, undo = dualized(form)
        if dual.c.size:
            yield back(_without_claims(undo(run.solve(dual))))
    # A solver lands just outside the boundary; asking for a margin brings it inside.
    for margin in (1e-8, 1e-7, 1e-6):
        for form, back in ((scaled, unscale), (program, lambda answer: answer)):
            shrunk = replace(form, b=form.b - margin * _centre(form))
            yield back(_without_claims(run.solve(shrunk)))


def _without_claims(answer: ConicSolution) -> ConicSolution:
    """A certificate for a changed program says nothing of ours, but a point can be checked."""
    if answer.status in (ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED):
        return ConicSolution(ConicStatus.FAILED, message=answer.message)
    return answer


def _centre(program: ConicProgram) -> Floats:
    cones, centre = program.cones, np.zeros(program.b.size)
    centre[cones.zero : cones.zero + cones.nonnegative] = 1.0
    for rows in second_order_rows(cones):
        centre[rows.start] = 1.0
    for order, rows in psd_rows(cones):
        centre[rows] = np.equal(*triangle(order)[:2])
    return centre


def _along_ray(bmi: BMI, run: Run) -> Result:
    """A descent ray shows unboundedness only together with a feasible point."""
    feasible = solve_convex(bmi.replace(objective=np.zeros(bmi.size)), run)
    if feasible.point is None:
        return feasible
    message = "a feasible point and a descent ray were checked"
    return run.result(bmi, Status.UNBOUNDED, message, feasible.point)
