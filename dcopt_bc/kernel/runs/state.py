"""What is known of a run at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass

from flint import arb

from dcopt_bc.kernel.automaton import Atom, Polynomial, Region
from dcopt_bc.kernel.runs.balls import Functions
from dcopt_bc.kernel.runs.enclosure import Enclosure
from dcopt_bc.kernel.runs.run import Moment
from dcopt_bc.kernel.runs.zeros import Zeros


@dataclass(frozen=True)
class State:
    """`current` has the variables of those applications that have their true values."""

    time: arb
    mode: int
    enclosure: Enclosure
    zeros: Zeros
    current: frozenset[int] = frozenset()

    def is_in(self, region: Region) -> bool:
        """True only if the state is shown to be in the set."""
        return any(all(map(self._meets, cell)) for cell in region)

    def value(self, polynomial: Polynomial) -> arb:
        return Functions([self.zeros.reduced(polynomial)]).at(self.enclosure.box)[0]

    def moment(self, variables: Sequence[Polynomial]) -> Moment:
        return Moment(float(self.time), self.mode, [float(self.value(x)) for x in variables])

    def _meets(self, atom: Atom) -> bool:
        if (exact := self.zeros.value(atom.polynomial)) is not None:
            return atom.holds_for(exact)
        return atom.relation != "==" and bool(self.value(atom.polynomial) > 0)
