"""The Z3 process: one JSON query on each line of its input, and one answer on each of its output."""

import json
import sys

import z3


def answer(script: str, size: int, seconds: float) -> list[object]:
    """The verdict, and for "sat" a point: exact where it is rational, and to 30 digits otherwise."""
    solver = z3.Tactic("qfnra-nlsat").solver()
    solver.set("timeout", max(1, round(1000 * seconds)))
    solver.from_string(script)
    verdict = solver.check()
    if verdict != z3.sat:
        return [str(verdict), None]
    values = (solver.model().eval(z3.Real(f"v{index}"), True) for index in range(size))
    rationals = (value.approx(30) if z3.is_algebraic_value(value) else value for value in values)
    return ["sat", [value.as_string() for value in rationals]]


if __name__ == "__main__":
    z3.set_param("memory_max_size", 2000)
    print("ready", flush=True)
    for line in sys.stdin:
        print(json.dumps(answer(*json.loads(line))), flush=True)
