"""The steps of a search. Each is self-contained, so that it can run on a worker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dcopt.support.arrays import Floats
from dcopt.support.clock import Deadline
from dcopt_bc.barriers.encoding import Encoding
from dcopt_bc.barriers.recipe import Recipe
from dcopt_bc.barriers.synthesis import Closest, Synthesis
from dcopt_bc.checker.argument import Invariant
from dcopt_bc.proofs.knowledge import Knowledge, Piece
from dcopt_bc.proofs.prover import Effort, Prover
from dcopt_bc.search.algebraic import AlgebraicSearch, with_parameters
from dcopt_bc.search.tube import tube
from dcopt_bc.simulation.counterexample import Counterexample
from dcopt_bc.sos.bases import TooLarge

Scores = dict[tuple[float, float], float]

_STATES_KEPT = 3000


@dataclass(frozen=True)
class Situation:
    """What a step starts from. `states` are simulated, and `scores` are from earlier attempts."""

    knowledge: Knowledge
    pieces: Sequence[Piece]
    states: Mapping[int, Floats]
    scores: Scores = field(default_factory=dict)


@dataclass(frozen=True)
class Finding:
    """What a step found. `note` says what it tried, and is empty if there was nothing to try."""

    note: str = ""
    invariants: Sequence[Invariant] = ()
    counterexample: Counterexample | None = None
    states: Mapping[int, Floats] | None = None
    closest: Closest = field(default_factory=Closest)
    scores: Scores = field(default_factory=dict)
    skipped: str = ""
    dc_steps: int = 0


@dataclass(frozen=True)
class Parameters:
    """Carry over what the initial set says about constant variables."""

    seconds: float

    def run(self, prover: Prover, situation: Situation, deadline: Deadline) -> Finding:
        known = with_parameters(
            prover, situation.knowledge, Effort(Deadline(deadline.at_most(self.seconds)))
        )
        return Finding(invariants=known.invariants[len(situation.knowledge.invariants) :])


@dataclass(frozen=True)
class Tube:
    """Bound the runs over a limited time."""

    seconds: float

    def run(self, prover: Prover, situation: Situation, deadline: Deadline) -> Finding:
        effort = Effort(Deadline(deadline.at_most(self.seconds)), self.seconds / 100)
        found = tube(prover, situation.knowledge, situation.pieces, effort)
        return Finding(invariants=[found] if found else [])


@dataclass(frozen=True)
class Algebra:
    """Try the candidates from the sets and the flow."""

    seconds: float
    smt: bool = False

    def run(self, prover: Prover, situation: Situation, deadline: Deadline) -> Finding:
        effort = Effort(
            Deadline(deadline.at_most(self.seconds)),
            self.seconds / 50,
            self.seconds / 10 * self.smt,
        )
        known = AlgebraicSearch(
            prover, situation.knowledge, situation.pieces, situation.states, effort
        ).run()
        note = "invariants from the sets and the flow" + ", with Z3" * self.smt
        return Finding(note, known.invariants[len(situation.knowledge.invariants) :])


@dataclass(frozen=True)
class Barrier:
    """Look for a barrier. One solve may take a quarter of the seconds."""

    seconds: float
    recipe: Recipe

    def run(self, prover: Prover, situation: Situation, deadline: Deadline) -> Finding:
        recipe, scores = self.recipe, dict(situation.scores)
        effort = Effort(
            Deadline(deadline.at_most(self.seconds)),
            self.seconds / 4,
            self.seconds / 4 * recipe.smt,
        )
        synthesis, found, skipped = None, None, ""
        try:
            quick = replace(effort, sdp_seconds=min(effort.sdp_seconds, 0.05), smt_seconds=0.0)
            encoding = Encoding(
                prover, situation.knowledge, situation.pieces, recipe, situation.states, quick
            )
            if recipe.fence is not None and not any(slot.fence for slot in encoding.slots.values()):
                return Finding()
            synthesis = Synthesis(prover, situation.knowledge, encoding, effort)
            found = synthesis.run(scores)
        except TooLarge as reason:
            skipped = (
                ""
                if effort.deadline.elapsed > self.seconds / 2
                else f"a barrier of {recipe}: {reason}"
            )
        if synthesis is None:
            return Finding(skipped=skipped)
        note = "" if skipped else f"a barrier of {recipe}"
        closest = Closest() if found else synthesis.closest
        return Finding(
            note, [found] if found else [], None, None, closest, scores, skipped, synthesis.steps
        )


@dataclass(frozen=True)
class Simulation:
    """Look for a counterexample along runs of this length, and keep the states that they visit."""

    seconds: float
    length: float
    optimise: bool = True

    def run(self, prover: Prover, situation: Situation, deadline: Deadline) -> Finding:
        # Most proofs end before they need SciPy's integrators, which take long to load.
        from dcopt_bc.simulation.dynamics import Dynamics
        from dcopt_bc.simulation.falsifier import Falsifier
        from dcopt_bc.simulation.replay import at_start

        automaton, frame = prover.automaton, prover.frame
        pieces = Knowledge(automaton, situation.knowledge.starts).initial_pieces()
        dynamics, patience = Dynamics(automaton, frame), Deadline(deadline.at_most(self.seconds))
        # Sets that only touch share a point that no sampling finds.
        for mode, cell in pieces if self.optimise else ():
            for unsafe in (own for index, own in situation.pieces if index == mode):
                if point := prover.z3.decide(
                    cell + unsafe, patience.at_most(self.seconds / 8)
                ).point:
                    return Finding(counterexample=at_start(dynamics, mode, point))
        falsifier = Falsifier(dynamics, pieces, prover.random, self.length)
        found = falsifier.sample(
            deadline, Deadline(patience.at_most(self.seconds / (1 + 2 * self.optimise)))
        )
        if found is None and self.optimise:
            found = falsifier.optimise(deadline, patience)
        # A run into the unsafe set that failed its replay has drifted, and would mislead the search.
        states, sound = {}, [run for run in falsifier.runs if run.depth < 1e-3]
        for mode in range(len(automaton.modes)):
            paths = [path for run in sound for own, path in run.paths if own == mode]
            visited = np.vstack([np.empty((0, frame.centre.size)), *paths])
            ends = [*visited.argmin(axis=0), *visited.argmax(axis=0)] if len(visited) else []
            kept = np.vstack([visited[:: len(visited) // _STATES_KEPT + 1], visited[ends]])
            states[mode] = frame.centre + frame.radius * kept
        return Finding("simulated runs" + ", optimised" * self.optimise, (), found, states)


Step = Parameters | Tube | Algebra | Barrier | Simulation
