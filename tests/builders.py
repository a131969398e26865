"""Small problems with known answers, for several tests."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import dcopt
import dcopt_bc
from dcopt_bc.kernel.automaton import ring_of
from dcopt_bc.kernel.reading.parser import Parser

SAMPLES = Path(__file__).with_name("samples")
ROOT = Path(__file__).parents[1]


def hyperbola():
    """Maximise x + 2y under xy <= 1 in [0, 3]²: 19/3 at (1/3, 3), and locally 11/3 at (3, 1/3)."""
    x, y = dcopt.Variable(bounds=(0, 3), name="x"), dcopt.Variable(bounds=(0, 3), name="y")
    return dcopt.Problem(dcopt.Maximize(x + 2 * y), [x * y <= 1]), x, y


def haverly(demand=100, price=16):
    """Haverly's pooling problem. With these data, its local optima are -400, -100 and 0."""
    a, b, cx, cy, px, py = (dcopt.Variable(bounds=(0, 800)) for _ in range(6))
    q = dcopt.Variable(bounds=(1, 3))
    cost = 6 * a + price * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy)
    flows = [a + b == px + py, q * (px + py) == 3 * a + b, px + cx <= demand, py + cy <= 200]
    quality = [q * px + 2 * cx <= 2.5 * (px + cx), q * py + 2 * cy <= 1.5 * (py + cy)]
    return dcopt.Problem(dcopt.Minimize(cost), flows + quality)


def pencil(seed, order=4, count=2):
    """The least top eigenvalue of a bilinear pencil on a box, and that eigenvalue as a function."""
    F = np.random.default_rng(seed).standard_normal((count + 1, count + 1, order, order))
    F = (F + F.swapaxes(2, 3)) / 2
    x, y = (dcopt.Variable(count, bounds=(-1, 1)) for _ in range(2))
    xs, ys = ([1.0, *(v[k] for k in range(count))] for v in (x, y))
    matrix = sum(a * sum(b * F[i, j] for j, b in enumerate(ys)) for i, a in enumerate(xs))
    level = dcopt.Variable()

    def top(z):
        a, b = (np.insert(part.clip(-1, 1), 0, 1.0, axis=-1) for part in np.split(z, 2, axis=-1))
        return np.linalg.eigvalsh(np.einsum("...i,...j,ijab->...ab", a, b, F))[..., -1]

    return dcopt.Problem(dcopt.Minimize(level), [matrix << level * np.eye(order)]), x, y, top


def brute_force(top):
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 4), axis=-1).reshape(-1, 4)
    starts = grid[np.argsort(top(grid))[:5]]
    return min(minimize(top, 0.99 * z, method="Nelder-Mead").fun for z in starts)


def parser(names="x y z"):
    ring = ring_of(len(names.split()))
    return Parser(ring, dict(zip(names.split(), ring.gens(), strict=True)))


def polynomial(text, names="x y z"):
    return parser(names).polynomial(text, "test")


def cell(text, names="x y z"):
    [only] = parser(names).region(text, "test")
    return only


def system(flow, initial, unsafe, **more):
    """A system from `flow` written as "x: y, y: -x"."""
    pairs = (part.split(":") for part in flow.split(","))
    return dcopt_bc.System({k.strip(): v for k, v in pairs}, initial=initial, unsafe=unsafe, **more)
