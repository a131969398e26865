"""Writes a problem as the tables that the reader takes."""

from collections.abc import Sequence
from typing import Any

from dcopt_bc.kernel.automaton import Automaton, Disturbance, Mode, Polynomial
from dcopt_bc.kernel.elementary.functions import function_named
from dcopt_bc.kernel.elementary.table import within
from dcopt_bc.kernel.terms import variables_of
from dcopt_bc.kernel.texts import polynomial_text, region_text


def problem_tables(automaton: Automaton) -> dict[str, Any]:
    """The tables of a problem file for the automaton, less its barrier and hints."""
    names, modes = automaton.names, automaton.modes

    def assignments(values: Sequence[Polynomial]) -> dict[str, str]:
        return {
            name: polynomial_text(value, names) for name, value in zip(names, values, strict=False)
        }

    def flow(index: int, mode: Mode) -> dict[str, str]:
        texts = assignments(mode.flow)
        texts[names[0]] += "".join(f" + 0*{names[k]}" for k in cancelled(automaton, index))
        return texts

    def bounds(signal: Disturbance) -> list[str]:
        exact = [polynomial_text(end, names) for end in signal.exact]
        return exact or [str(signal.lower), str(signal.upper)]

    tables = {
        "variables": list(automaton.variables),
        "disturbances": {signal.name: bounds(signal) for signal in automaton.disturbances},
        "modes": {
            mode.name: {
                "flow": flow(index, mode),
                "initial": region_text(mode.initial, names),
                "unsafe": region_text(mode.unsafe, names),
                "domain": region_text(mode.domain, names),
            }
            for index, mode in enumerate(modes)
        },
        "transitions": [
            {
                "from": modes[jump.source].name,
                "to": modes[jump.target].name,
                "guard": region_text(jump.guard, names),
                "reset": assignments(jump.reset),
            }
            for jump in automaton.transitions
        ],
    }
    horizon = automaton.horizon
    return tables if horizon is None else tables | {"horizon": polynomial_text(horizon, names)}


def cancelled(automaton: Automaton, mode: int) -> list[int]:
    """The applications that must be defined in the mode, although its polynomials lack them."""
    own, base = automaton.modes[mode].applied, automaton.base
    if not own:
        return []
    seen = within(variables_of(*automaton.polynomials_of(mode)), base, automaton.applications)
    functions = (function_named(automaton.applications[k - base].function) for k in own)
    return [k for k, f in zip(own, functions, strict=True) if k not in seen and not f.is_total]
