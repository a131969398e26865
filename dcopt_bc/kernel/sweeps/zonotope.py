"""Sets that linear maps keep exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import hypot, isfinite
from operator import mul

from flint import arb, arb_mat

from dcopt_bc.kernel.argument import Rejected
from dcopt_bc.kernel.cutoff import require_time
from dcopt_bc.kernel.runs.balls import PLUS_MINUS, column, identity, require_time_for_products

# A radius below this share of its centre is only rounding, and is not worth a generator.
_DUST = 1e-13
_MOST_BLOCKS = 4


@dataclass(frozen=True)
class Zonotope:
    """The points c + Σ G·ξ, for c in `centre`, each G in its block, and each entry of ξ in [−1, 1]."""

    centre: arb_mat
    blocks: tuple[arb_mat, ...] = ()

    @cached_property
    def box(self) -> arb_mat:
        return sum((block * signs(block.ncols()) for block in self.blocks), self.centre)

    def along(self, rows: arb_mat) -> arb_mat:
        """Balls round the values of these linear functions."""
        parts = ((rows * block) * signs(block.ncols()) for block in self.blocks)
        return sum(parts, rows * self.centre)

    def mapped(self, matrix: arb_mat) -> "Zonotope":
        return Zonotope(matrix * self.centre, tuple(matrix * block for block in self.blocks))

    def plus(self, balls: arb_mat, *blocks: arb_mat) -> "Zonotope":
        return Zonotope(self.centre + balls, (*self.blocks, *blocks))

    def with_rows(self, rows: dict[int, arb]) -> "Zonotope":
        """Each of these coordinates is anywhere in its ball, whatever the others are."""
        keep = identity(self.centre.nrows())
        for index in rows:
            keep[index, index] = 0
        return self.mapped(keep).plus(column(rows.get(k, 0) for k in range(keep.nrows())))

    def tidied(self, order: int) -> "Zonotope":
        """A set round this one, with its balls as generators, and up to `order` for each coordinate."""
        size, blocks = self.centre.nrows(), [block.mid() for block in self.blocks]
        rests = (own - block for own, block in zip(self.blocks, blocks, strict=True))
        balls = sum((rest * signs(rest.ncols()) for rest in rests), self.centre).entries()
        if not all(isfinite(float(ball.abs_upper())) for ball in self.box.entries()):
            raise Rejected("the set has grown without bound")
        wide = [k for k, ball in enumerate(balls) if ball.rad() > _DUST * abs(ball.mid())]
        if wide:
            blocks.append(arb_mat(size, len(wide)))
            for place, index in enumerate(wide):
                blocks[-1][index, place], balls[index] = balls[index].rad(), balls[index].mid()
        if sum(block.ncols() for block in blocks) > order * size:
            scales = [float(ball.rad()) for ball in self.box.entries()]
            blocks = [_reduced(_joined(blocks), scales, (order - 2) * size * 2 // 3)]
        while len(blocks) > _MOST_BLOCKS or (len(blocks) > 1 and _is_worth_joining(*blocks[-2:])):
            blocks[-2:] = [_joined(blocks[-2:])]
        return Zonotope(column(balls), tuple(blocks))


@cache
def signs(count: int) -> arb_mat:
    return column([PLUS_MINUS] * count)


def _is_worth_joining(first: arb_mat, second: arb_mat) -> bool:
    return first.ncols() <= 2 * second.ncols() + 16


def _joined(blocks: Sequence[arb_mat]) -> arb_mat:
    entries = [entry for block in blocks for entry in block.transpose().entries()]
    return arb_mat(len(entries) // blocks[0].nrows(), blocks[0].nrows(), entries).transpose()


def _reduced(block: arb_mat, scales: Sequence[float], kept: int) -> arb_mat:
    """The longest generators, and a parallelotope round the others. Floats only choose those."""
    size, generators = block.nrows(), block.transpose().tolist()
    used = [k for k in range(size) if any(not own[k].is_zero() for own in generators)]
    units = [scales[k] or 1.0 for k in used]
    scaled = [
        [float(own[k]) / unit for k, unit in zip(used, units, strict=True)] for own in generators
    ]
    ranks = sorted(range(len(generators)), key=lambda k: -hypot(*scaled[k]))
    axes = arb_mat(size, len(used))
    inverse = arb_mat(len(used), size)
    basis = _basis([scaled[k] for k in ranks[kept:]])
    square = arb_mat([[axis[i] * unit for axis in basis] for i, unit in enumerate(units)])
    require_time_for_products(size, count=2)
    try:
        undone = square.inv()
    except ZeroDivisionError:
        square = undone = identity(len(used))
    for i, index in enumerate(used):
        for j in range(len(used)):
            axes[index, j], inverse[j, index] = square[i, j], undone[j, i]
    rest = arb_mat([generators[k] for k in ranks[kept:]]).transpose()
    radii = arb_mat(len(used), len(used))
    for j, radius in enumerate(((inverse * rest) * signs(rest.ncols())).entries()):
        radii[j, j] = radius.abs_upper()
    longest = [arb_mat([generators[k] for k in ranks[:kept]]).transpose()] if kept > 0 else []
    return _joined([*longest, axes * radii])


def _basis(vectors: list[list[float]]) -> list[list[float]]:
    """Orthonormal axes that follow the vectors, by Gram and Schmidt with the longest first."""
    size, found = len(vectors[0]), list[list[float]]()
    stride, spare = len(vectors) // (3 * size) + 1, 1e-6 * hypot(*vectors[0]) or 1.0
    left = vectors[::stride] + [[spare * (i == k) for i in range(size)] for k in range(size)]
    for _ in range(size):
        require_time()
        longest = max(left, key=lambda vector: hypot(*vector))
        length = hypot(*longest) or 1.0
        found.append(axis := [entry / length for entry in longest])
        shares = (sum(map(mul, axis, vector)) for vector in left)
        left = [
            [entry - share * unit for entry, unit in zip(vector, axis, strict=True)]
            for vector, share in zip(left, shares, strict=True)
        ]
    return found
