"""dcopt against PyPI's SumOfSquares (the `benchmarks` extra), on the paper's systems up to 4 states.

The peer looks for an exponential barrier of the same degree, at its best: it has the domain only in
the flow condition, begins with the constant multiplier −1, and keeps SymPy's cache. Only its successful
attempt is timed. dcopt's time is all of it, from reading the file to the checked proof.
"""

from statistics import geometric_mean

import measuring

import picos
import sympy
from SumOfSquares import SOSProblem, poly_variable

import dcopt_bc
from dcopt_bc.api.sympy_text import polynomial_expression
from dcopt_bc.api.system import automaton_of, symbols_of
from dcopt_bc.search.plan import given_degree

RATES = (-1, -0.1, 0, 0.1, 1)


def in_sympy(system: dcopt_bc.System) -> tuple:
    automaton, x = automaton_of(system), symbols_of(system)
    [mode] = automaton.modes
    flow = [polynomial_expression(f, x) for f in mode.flow]
    initial, unsafe, sides = (
        [polynomial_expression(a.polynomial, x) for a in own[0]]
        for own in (mode.initial, mode.unsafe, mode.domain)
    )
    box = [sympy.expand(low * high) for low, high in zip(sides[::2], sides[1::2], strict=True)]
    return x, flow, initial, unsafe, box, given_degree(automaton)


def exponential_barrier(
    rate: float, x: list, flow: list, initial: list, unsafe: list, box: list, degree: int
) -> bool:
    problem, barrier = SOSProblem(), poly_variable("b", x, degree)
    derivative = sum(barrier.diff(variable) * f for variable, f in zip(x, flow, strict=True))
    conditions = (
        (-barrier, initial),
        (barrier - 1, unsafe),
        (rate * barrier - derivative, box),
    )
    for number, (polynomial, atoms) in enumerate(conditions):
        top = sympy.Poly(polynomial, *x).total_degree()
        for index, atom in enumerate(atoms):
            order = max(top + top % 2 - 2, 0)
            multiplier = poly_variable(f"s{number}_{index}", x, order)
            problem.add_sos_constraint(multiplier, x)
            polynomial -= multiplier * atom
        # An odd leading form must vanish, which the peer can express only in an even degree.
        if sympy.Poly(polynomial, *x).total_degree() % 2:
            polynomial += sympy.Symbol(f"pad{number}") * x[0] ** (top + 1)
            problem.add_constraint(problem.sym_to_var(sympy.Symbol(f"pad{number}")) == 0)
        problem.add_sos_constraint(sympy.expand(polynomial), x)
    try:
        problem.solve(solver="cvxopt", max_iterations=100)
    except (picos.SolutionFailure, ArithmeticError, ValueError):
        return False
    return True


def main() -> None:
    ratios = []
    for name in dcopt_bc.paper_benchmarks():
        system = dcopt_bc.System.load(name)
        if len(system.variables) > 4:
            continue
        ours, result = measuring.best_of(3, dcopt_bc.prove, name)
        assert result.verdict == "safe"
        data = in_sympy(system)
        rate = next((rate for rate in RATES if exponential_barrier(rate, *data)), None)
        if rate is None:
            print(f"{name:16} dcopt {ours:6.3f} s   SumOfSquares finds nothing")
            continue
        theirs, _ = measuring.best_of(3, exponential_barrier, rate, *data)
        ratios.append(theirs / ours)
        print(
            f"{name:16} dcopt {ours:6.3f} s   SumOfSquares {theirs:6.3f} s   {ratios[-1]:5.1f} times",
            flush=True,
        )
    print(f"geometric mean over {len(ratios)}: {geometric_mean(ratios):.1f} times faster")
    print(f"peak memory {measuring.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
