"""Writes a simulated run in exact numbers, for the kernel to check."""

from collections.abc import Iterator, Sequence

import numpy as np
from flint import fmpq
from scipy.linalg import qr

from dcopt_bc.algebra.darboux import irreducible_factors
from dcopt_bc.algebra.elimination import Elimination
from dcopt_bc.algebra.rationals import short_decimal, simplest
from dcopt_bc.geometry.arrays import Floats
from dcopt_bc.geometry.sampling import NumericCell
from dcopt_bc.kernel.automaton import Atom, Cell, Polynomial
from dcopt_bc.kernel.cutoff import in_time
from dcopt_bc.kernel.elementary.ranges import inner_bounds, is_inside
from dcopt_bc.kernel.runs.run import Flow, Jump, Moment, Move, Run, Start
from dcopt_bc.simulation.dynamics import Dynamics
from dcopt_bc.simulation.evidence import Evidence
from dcopt_bc.simulation.guesses import TIGHT, Guess, end_cells
from dcopt_bc.simulation.kinks import between_kinks
from dcopt_bc.simulation.legs import Leg
from dcopt_bc.simulation.runs import Segment

_TOLERANCES = 10.0 ** -np.arange(1, 15)
# How near to a boundary an unrefined run is when it is meant to be on it.
_ROUGHLY_TIGHT, _NEAR_A_GUARD = 1e-5, 3e-4
# The share of a segment over which its crossing is looked for: in a refined run, and in a rough one.
_LEAD, _ROUGH_LEAD = 0.003, 0.05


def exact_run(dynamics: Dynamics, guess: Guess) -> tuple[Run, list[Moment]]:
    """The run, and where the simulation has it at the start and after each move."""
    frame, states, segments = dynamics.frame, dynamics.states, guess.segments
    start = exact_start(dynamics, segments[0].mode, guess.cell, guess.start, guess.leeway)
    moves, time, point = list[Move](), 0.0, guess.start
    moments = [Moment(time, start.mode, list(map(float, start.state)))]

    def add(move: Move, mode: int, duration: float) -> None:
        moves.append(move)
        moments.append(Moment(time + duration, mode, frame.x_at(point)[:states].tolist()))

    for segment, cell in zip(segments, end_cells(dynamics, segments), strict=True):
        pace = np.abs(dynamics.flows[segment.mode](np.array([point, segment.end]))).max()
        first, point = dynamics.with_signal(point, segment.signal), segment.end
        if pace * segment.duration > guess.leeway / 100 + TIGHT / 100:
            flows = _flows(dynamics, guess, segment, cell, pace)
            for flow in between_kinks(dynamics, flows, segment.mode, first):
                add(flow, segment.mode, min(float(flows[0].duration), segment.duration))
            time += segment.duration
            moments[-1] = moments[-1]._replace(time=time)
        if segment.jump is not None:
            point = dynamics.resets[segment.jump](point)
            add(Jump(segment.jump), dynamics.automaton.transitions[segment.jump].target, 0.0)
    return Run(dynamics.automaton, start, tuple(moves)), moments


def at_start(dynamics: Dynamics, mode: int, cell: Cell, point: Sequence[fmpq]) -> Evidence:
    """The run that starts in the cell, at or near this point, and makes no move."""
    start, state = Start(mode, tuple(point[: dynamics.states])), np.array(list(map(float, point)))
    if not is_inside(dynamics.automaton, cell, start.state):
        start = exact_start(dynamics, mode, cell, dynamics.frame.y_at(state), 0.0)
    first = Moment(0.0, mode, state[: dynamics.states].tolist())
    leg = Leg(mode, np.array([first.state]), np.zeros(1))
    return Evidence(Run(dynamics.automaton, start), [first], [leg])


def exact_start(dynamics: Dynamics, mode: int, cell: Cell, point: Floats, leeway: float) -> Start:
    """A rational point of the cell with few digits, or else a zero of its tight atoms."""
    boundaries = _boundaries(dynamics, cell, point, _ROUGHLY_TIGHT)
    pinned = tuple(Atom(p, "==") for p in boundaries)
    finest = None
    for own in (cell, pinned):
        for tolerance, exact in _roundings(dynamics, own, point):
            if is_inside(dynamics.automaton, cell, exact[: dynamics.states]):
                finest = Start(mode, tuple(exact[: dynamics.states]))
                if tolerance <= leeway:
                    break
        if finest is not None:
            return finest
    frame, size = dynamics.frame, dynamics.states
    tolerances = max(leeway / 10, 1e-13) * frame.radius
    state = tuple(map(simplest, frame.x_at(point)[:size].tolist(), tolerances.tolist()))
    if not boundaries:
        return Start(mode, state)
    slopes = NumericCell(pinned, frame).values.jacobian(point)[:, :size]
    upper, variables = qr(slopes, mode="r", pivoting=True)
    variables = variables[: np.sum(np.abs(upper.diagonal()) > 1e-6)]
    rows = qr(slopes[:, variables].T, mode="r", pivoting=True)[1] if variables.size else ()
    return Start(
        mode, state, {int(k): boundaries[row] for k, row in zip(variables, rows, strict=False)}
    )


def _roundings(dynamics: Dynamics, cell: Cell, point: Floats) -> Iterator[tuple[float, list[fmpq]]]:
    """Ever finer roundings that meet those equalities of the cell that can be solved."""
    frame, ring = dynamics.frame, dynamics.automaton.ring
    solved = list(map(Elimination(frame.outline.cell(cell), ring), ring.gens()[: frame.size]))
    unused = [fmpq(0)] * (ring.nvars() - frame.size)
    for tolerance in _TOLERANCES:
        free = list(map(simplest, frame.x_at(point).tolist(), (tolerance * frame.radius).tolist()))
        exact = [value(*free, *unused) for value in in_time(solved)]
        moved = frame.y_at(np.array(list(map(float, exact)))) - point
        yield float(np.abs(moved[: dynamics.states]).max()), exact


def _boundaries(
    dynamics: Dynamics, cell: Cell, point: Floats, tolerance: float
) -> list[Polynomial]:
    """The irreducible polynomials on whose zeros the point seems to lie, among those of the cell."""
    factors = (f for atom in cell for f in irreducible_factors(atom.polynomial))
    atoms = tuple(dict.fromkeys(Atom(f / f.leading_coefficient(), "==") for f in factors))
    distances = np.abs(NumericCell(atoms, dynamics.frame).distances(point))
    return [atoms[k].polynomial for k in np.argsort(distances) if distances[k] <= tolerance]


def _flows(
    dynamics: Dynamics, guess: Guess, segment: Segment, cell: Cell, pace: float
) -> list[Flow]:
    def rounded(value: float, bounds: tuple[fmpq, fmpq]) -> fmpq:
        tolerance = guess.leeway * float(bounds[1] - bounds[0]) / 2 + 1e-13 * abs(value)
        return min(max(simplest(value, tolerance), bounds[0]), bounds[1])

    signal = tuple(map(rounded, segment.signal.tolist(), inner_bounds(dynamics.automaton)))
    duration, surface = segment.duration, _surface(dynamics, guess, segment, cell)
    if surface is None:
        tolerance = min(guess.leeway / pace + 1e-13 * duration, duration / 10)
        return [Flow(short_decimal(duration, tolerance), signal)]
    lead = duration * (_LEAD if guess.room else _ROUGH_LEAD)
    before = Flow(short_decimal(duration - lead, lead / 4), signal)
    return [before, Flow(short_decimal(40 * lead, 20 * lead), signal, surface)]


def _surface(dynamics: Dynamics, guess: Guess, segment: Segment, cell: Cell) -> Polynomial | None:
    """What the segment should end on: a boundary that it crosses there, if there is one."""
    frame, end = dynamics.frame, segment.end
    rough = _ROUGHLY_TIGHT if segment.jump is None else _NEAR_A_GUARD
    options = _boundaries(dynamics, cell, end, TIGHT if guess.room else rough)
    if not options and not guess.room and segment is guess.segments[-1]:
        # A rough run's time is the least accurate part of it, most of all where it escapes.
        point = [simplest(x, 1e-6 * r) for x, r in zip(frame.x_at(end), frame.radius, strict=True)]
        point += [fmpq(0)] * len(frame.outline.applications)
        own = (atom.polynomial for atom in frame.outline.cell(cell))
        options = [p - p(*point) for p in own if not p.is_constant()]
    velocity = dynamics.flows[segment.mode](end)
    normals = NumericCell(tuple(Atom(p, "==") for p in options), frame).values.jacobian(end)
    for polynomial, normal in zip(options, normals, strict=True):
        if abs(normal @ velocity) > 1e-3 * np.linalg.norm(normal) * np.linalg.norm(velocity):
            return polynomial
    return None
