"""The paper's Algorithm 2, on a system where DC steps from constants end in local optima."""

import dcopt
import dcopt_bc

system = dcopt_bc.System(
    flow={"x": "y - 2x^2 - 2x*y + y^2", "y": "2x + x^2 - y^2"},
    initial="(x + 1)^2 + y^2 <= 0.04",
    unsafe="(x - 1)^2 + y^2 <= 0.04",
    domain=["-2 <= x <= 2", "-2 <= y <= 2"],
    degree=1,
)

problem = dcopt_bc.BarrierProblem(system)
for multiplier in (-1, -0.1, 0, 0.1, 1):
    local = dcopt.solve(problem.bmi, start=problem.start(multiplier))
    print(
        f"DC steps from the multiplier {multiplier}: {local.status} at λ = {-local.objective:.2g}"
    )
    assert problem.certify(local.point).verdict == "unknown"

result = dcopt_bc.prove(system, method="branch-and-bound")
print(result)
assert result.verdict == "safe"
