"""The conformance kit must fail what is broken."""

import os
from dataclasses import replace

import numpy as np
import pytest

import dcopt
from dcopt.backends.clarabel import ClarabelSolver
from dcopt.backends.layout import lower_by_columns
from dcopt.decomposers.factored import FactoredDecomposer
from dcopt.testing import check_backend, check_decomposer


class WrongTriangle(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        rows = lower_by_columns(program.cones)
        return ClarabelSolver().solve(
            replace(program, A=program.A[rows].tocsc(), b=program.b[rows])
        )


class WrongSign(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        answer = ClarabelSolver().solve(program)
        return replace(answer, y=-answer.y)


class AlwaysOptimal(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        return replace(ClarabelSolver().solve(program), status=dcopt.ConicStatus.OPTIMAL)


class Noisy(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        os.write(1, b"iteration 1")
        return ClarabelSolver().solve(program)


class Meddling(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        answer = ClarabelSolver().solve(program)
        program.c[:] *= 1 + 1e-12
        return answer


class Unfinished(dcopt.ConvexSubproblemSolver):
    def solve(self, program, time_limit=None):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("backend", "complaint"),
    [
        (WrongTriangle(), "dense PSD cone"),
        (WrongSign(), "y's sign"),
        (AlwaysOptimal(), "certifies an infeasible"),
        (Noisy(), "it printed"),
        (Meddling(), "changed the program"),
        (Unfinished(), "linear cones: NotImplementedError"),
    ],
)
def test_broken_back_ends_fail(backend, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_backend(backend)


class NoConcavePart(dcopt.Decomposer):
    def split(self, quadratic):
        return dcopt.Split(
            FactoredDecomposer().split(quadratic).convex, dcopt.MatrixMap((0, quadratic.order))
        )


class Counting(dcopt.Decomposer):
    def __init__(self):
        self.calls = 0

    def split(self, quadratic):
        self.calls += 1
        return FactoredDecomposer().split(quadratic)


class Unpicklable(dcopt.Decomposer):
    def __init__(self):
        self.inner = lambda quadratic: FactoredDecomposer().split(quadratic)

    def split(self, quadratic):
        return self.inner(quadratic)


class FixedShift(dcopt.Decomposer):
    def split(self, quadratic):
        matrix = quadratic.kronecker_matrix().toarray()
        shift = 100 * np.eye(len(matrix))
        return dcopt.Split.from_matrices(quadratic, shift, shift - matrix)


@pytest.mark.parametrize(
    ("decomposer", "complaint"),
    [
        (NoConcavePart(), "differs"),
        (Counting(), "settings only"),
        (Unpicklable(), "pickled"),
        (FixedShift(), "large coeff"),
    ],
)
def test_broken_decomposers_fail(decomposer, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_decomposer(decomposer)
