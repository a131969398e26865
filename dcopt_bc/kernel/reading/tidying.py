"""Puts a problem's applications in an order that does not depend on how it was written."""

from dataclasses import replace

from dcopt_bc.kernel.automaton import Application, Automaton, Template, mover
from dcopt_bc.kernel.elementary.functions import function_named
from dcopt_bc.kernel.elementary.table import Table, named
from dcopt_bc.kernel.terms import variables_of


def tidied(table: Table, read: Automaton) -> Automaton:
    """The problem that was read with this table, in a ring with nothing that it does not need."""
    if table.ring.nvars() == read.base:
        return read
    modes = []
    for index, mode in enumerate(read.modes):
        # What has cancelled out matters only if it can be undefined.
        own = ((k, table.applications[k - table.base].function) for k in mode.applied)
        partial = {k for k, function in own if not function_named(function).is_total}
        used = table.inside(partial | variables_of(*read.polynomials_of(index)))
        modes.append(replace(mode, applied=tuple(k for k in used if k >= table.base)))
    others = [*(a.polynomial for a in read.hints), *(p for d in read.disturbances for p in d.exact)]
    others += [] if read.horizon is None else [read.horizon]
    others += [read.barrier.fixed, *read.barrier.free] if isinstance(read.barrier, Template) else []
    others += [entry for row in read.diffusion for entry in row]
    left = table.inside(variables_of(*others)).union(*(mode.applied for mode in modes))
    left = {k for k in left if k >= table.base}
    places, size = {k: k for k in range(read.base)}, read.base + len(left)
    applications, names = list[Application](), list(read.names)
    while left:
        move = mover(places, size)
        waiting = [(k, table.applications[k - table.base]) for k in left]
        ready = [
            (k, named([replace(each, argument=move(each.argument))], names)[0])
            for k, each in waiting
            if variables_of(each.argument) <= places.keys()
        ]
        for index, each in sorted(ready, key=lambda pair: pair[1].text):
            places[index] = len(names)
            left.remove(index)
            names.append(each.text)
            applications.append(each)
    moved = replace(read, modes=tuple(modes)).moved(places, size)
    return replace(moved, applications=tuple(applications))
