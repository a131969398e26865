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
        texts = assignments(automaton.step(index).reset if automaton.is_discrete else mode.flow)
        texts[names[0]] += "".join(f" + 0*{names[k]}" for k in cancelled(automaton, index))
        return texts

    def bounds(signal: Disturbance) -> list[str]:
        exact = [polynomial_text(end, names) for end in signal.exact]
        return (
            [] if signal.role == "free input" else exact or [str(signal.lower), str(signal.upper)]
        )

    signals = automaton.disturbances

    tables = {
        "variables": list(automaton.variables),
        "disturbances": {d.name: bounds(d) for d in signals if d.role == "disturbance"},
        "modes": {
            mode.name: {
                "update" if automaton.is_discrete else "flow": flow(index, mode),
                **(
                    {}
                    if automaton.asks == "region"
                    else {"initial": region_text(mode.initial, names)}
                ),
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
            if not jump.is_step
        ],
    }
    rows = ([polynomial_text(entry, names) for entry in row] for row in automaton.diffusion)
    optional = {
        "horizon": None if automaton.horizon is None else polynomial_text(automaton.horizon, names),
        "noise": {d.name: {d.role: list(map(str, d.parameters))} for d in signals if d.parameters},
        "inputs": {d.name: bounds(d) for d in signals if "input" in d.role},
        "diffusion": dict(zip(names, rows, strict=False)),
        "equilibrium": dict(zip(names, map(str, automaton.equilibrium), strict=False)),
    }
    return tables | {key: value for key, value in optional.items() if value}


def cancelled(automaton: Automaton, mode: int) -> list[int]:
    """The applications that must be defined in the mode, although its polynomials lack them."""
    own, base = automaton.modes[mode].applied, automaton.base
    if not own:
        return []
    seen = within(variables_of(*automaton.polynomials_of(mode)), base, automaton.applications)
    functions = (function_named(automaton.applications[k - base].function) for k in own)
    return [k for k, f in zip(own, functions, strict=True) if k not in seen and not f.is_total]
