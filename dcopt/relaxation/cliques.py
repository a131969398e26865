"""Completes the graph of the products to a chordal one, on which cuts and Shor's matrices stay small."""

from itertools import combinations

import numpy as np

from dcopt.support.arrays import Indices

# A clique joins another if that adds at most this share to it: overlaps cost a solver more.
_MERGED_SHARE = 0.2


def cliques_of(first: Indices, second: Indices, merged: bool) -> list[Indices]:
    """The largest cliques that elimination by least degree leaves."""
    neighbours: dict[int, set[int]] = {}
    for i, j in zip(first.tolist(), second.tolist(), strict=True):
        neighbours.setdefault(i, {i}).add(j)
        neighbours.setdefault(j, {j}).add(i)
    found: list[set[int]] = []
    while neighbours:
        clique = neighbours.pop(vertex := min(neighbours, key=lambda own: len(neighbours[own])))
        for other in clique - {vertex}:
            neighbours[other] = (neighbours[other] | clique) - {vertex}
        found.append(clique)
    kept: list[set[int]] = []
    for clique in sorted(found, key=len, reverse=True):
        nearest = min(kept, key=lambda other: len(clique - other), default=None)
        if nearest is not None and len(clique - nearest) <= merged * _MERGED_SHARE * len(clique):
            nearest |= clique
        else:
            kept.append(clique)
    return [np.array(sorted(clique)) for clique in kept]


def triangles_of(cliques: list[Indices]) -> Indices:
    """Each three variables that share a clique, as a sorted row."""
    rows = {three for clique in cliques for three in combinations(clique.tolist(), 3)}
    return np.array(sorted(rows), dtype=np.intp).reshape(-1, 3)
