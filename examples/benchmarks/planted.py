"""Writes problems that are built round a barrier B whose multiplier is not constant.

The flow is J·∇B + B·g − d·∇B for a skew J, so that B′ = (g·∇B)·B − d·|∇B|². A ball on each side
of B = 0 is the initial and the unsafe set, and a random affine map hides the coordinates.
"""

import argparse
from itertools import cycle
from pathlib import Path

import numpy as np
import sympy
from sympy import Rational

SHAPES = {
    "ellipsoid": lambda u: sum(x**2 for x in u) - 1,
    "saddle": lambda u: sum(x**2 for x in u[1:]) - u[0] ** 2 - Rational(1, 2),
    "peanut": lambda u: u[0] ** 4 - u[0] ** 2 + sum(x**2 for x in u[1:]) - Rational(1, 4),
    "quartic": lambda u: sum(x**4 for x in u) + u[0] * u[1] - 1,
    "banana": lambda u: (u[1] - u[0] ** 2) ** 2 + u[0] ** 2 + sum(x**2 for x in u[2:]) - 1,
}
# The shape, the least and the most states, and whether there is a domain and any damping.
FAMILIES = (
    ("ellipsoid", 3, 5, True, True),
    ("saddle", 2, 3, True, True),
    ("quartic", 2, 3, True, True),
    ("ellipsoid", 2, 4, False, True),
    ("peanut", 2, 3, False, True),
    ("saddle", 3, 5, False, True),
    ("saddle", 3, 4, True, True),
    ("peanut", 2, 3, True, True),
    ("peanut", 5, 6, True, True),
    ("banana", 2, 3, True, False),
)


def ball(
    level: sympy.Expr, u: tuple, sign: int, margin: float, random: np.random.Generator
) -> sympy.Expr:
    """One in which sign · B is just above the margin, as far as samples show."""
    value = sympy.lambdify(u, sign * level)
    around = random.standard_normal((len(u), 2000))
    around /= np.linalg.norm(around, axis=0)
    while True:
        centre, radius = random.integers(-18, 19, len(u)) / 10, random.integers(1, 4) / 10
        if margin < value(*(centre[:, None] + radius * around)).min() < 2 * margin:
            offsets = (x - Rational(str(c)) for x, c in zip(u, centre, strict=True))
            return sum(offset**2 for offset in offsets) - Rational(str(radius)) ** 2


def problem(family: tuple, random: np.random.Generator) -> str:
    shape, least, most, is_boxed, is_damped = family
    size = int(random.integers(least, most + 1))
    u, x = sympy.symbols(f"u1:{size + 1}"), sympy.Matrix(sympy.symbols(f"x1:{size + 1}"))

    def numbers(*dimensions: int) -> sympy.Matrix:
        return sympy.Matrix(random.integers(-2, 3, dimensions)) / 2

    level, turn = SHAPES[shape](u), numbers(size, size)
    push = numbers(size, 1) + numbers(size, size) * sympy.Matrix(u) * int(
        shape in ("ellipsoid", "saddle")
    )
    damping = Rational(int(is_damped), int(random.choice([4, 10, 50])))
    slope = sympy.Matrix([level]).jacobian(u).T
    flow = (turn - turn.T) * slope + level * push - damping * slope
    mixing = sympy.eye(size) + numbers(size, size) / 2
    while abs(mixing.det()) < 0.3:
        mixing = sympy.eye(size) + numbers(size, size) / 2
    hidden = dict(zip(u, mixing * x + numbers(size, 1), strict=True))

    def text(expression) -> str:
        return str(sympy.expand(expression.xreplace(hidden)))

    margin = random.choice([0.02, 0.1, 0.5])
    lines = [
        f'source = "planted: B = {text(level)}"',
        f'expected = "safe"\nvariables = {list(map(str, x))}',
        f'initial = "{text(ball(level, u, -1, 0.02, random))} <= 0"',
        f'unsafe = "{text(ball(level, u, 1, margin, random))} <= 0"',
        *[f"domain = {[f'-3 <= {text(each)} <= 3' for each in u]}"] * is_boxed,
        *(f'flow.{name} = "{text(f)}"' for name, f in zip(x, mixing.inv() * flow, strict=True)),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=30)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for number, family in zip(range(arguments.count), cycle(FAMILIES)):
        text = problem(family, np.random.default_rng([arguments.seed, number]))
        (arguments.folder / f"{number:03}-{family[0]}.toml").write_text(text)
