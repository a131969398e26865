"""A decomposer of your own: Gershgorin's discs give a diagonal convex part."""

from scipy import sparse

import dcopt
import dcopt_bc
from dcopt.testing import check_decomposer


class GershgorinDecomposer(dcopt.Decomposer):
    def split(self, quadratic: dcopt.QuadraticPart) -> dcopt.Split:
        matrix = quadratic.kronecker_matrix()
        convex = sparse.diags_array(abs(matrix).sum(axis=1))
        return dcopt.Split.from_matrices(quadratic, convex, convex - matrix)


check_decomposer(GershgorinDecomposer())

x, y = dcopt.Variable(bounds=(0, 3)), dcopt.Variable(bounds=(0, 3))
problem = dcopt.Problem(dcopt.Maximize(x + 2 * y), [x * y <= 1])
result = problem.solve(decomposer=GershgorinDecomposer(), search=dcopt.GlobalMinimizer())
print(result)
assert result.status == "optimal" and abs(result.objective - 19 / 3) < 1e-4

proof = dcopt_bc.prove("arch4", decomposer=GershgorinDecomposer())
print(proof)
assert proof.verdict == "safe"
