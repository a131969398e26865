"""What a picture is of, and the colours that all pictures share."""

from collections.abc import Sequence
from dataclasses import dataclass

from dcopt_bc.kernel.automaton import Automaton, Region
from dcopt_bc.simulation.legs import Leg

COLOURS = {
    "invariant": "#c6dbef",
    "initial": "#1b9e77",
    "unsafe": "#d7301f",
    "unsafe if more holds": "#fbd5c9",
    "outside the domain": "#e3e3e3",
}
EDGE, FIELD = "#2171b5", "#9a9a9a"


@dataclass(frozen=True)
class Subject:
    """Without `runs`, samples are drawn.

    The invariant has a set for each mode, in the problem with whatever else it speaks of.
    """

    problem: Automaton
    title: str
    invariant: tuple[Automaton, tuple[Region, ...]] | None = None
    runs: Sequence[Sequence[Leg]] = ()
    label: str = "sample runs"
