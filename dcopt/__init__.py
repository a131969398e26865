"""Bilinear matrix inequalities by difference-of-convex programming and branch-and-bound."""

import logging
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from dcopt.support.lazy import lazy_exports

if TYPE_CHECKING:
    from dcopt import control
    from dcopt.bmi.maps import AffineVector, MatrixMap
    from dcopt.bmi.problem import BMI, MatrixInequality
    from dcopt.bmi.quadratic import QuadraticPart
    from dcopt.conic.program import Cones, ConicProgram, ConicSolution, ConicStatus
    from dcopt.conic.solver import ConvexSubproblemSolver
    from dcopt.decomposers.base import Decomposer, Split
    from dcopt.files.bmi_json import write_bmi
    from dcopt.files.reading import read_bmi
    from dcopt.model.constraints import Constraint
    from dcopt.model.expression import Expression
    from dcopt.model.functions import bmat, norm, trace
    from dcopt.model.problem import Maximize, Minimize, Problem
    from dcopt.model.variable import Variable
    from dcopt.result import Iterate, Result, Status
    from dcopt.search.accepted import AcceptedPointSearch
    from dcopt.search.base import BranchAndBound
    from dcopt.search.context import SearchContext
    from dcopt.search.minimizer import GlobalMinimizer
    from dcopt.search.node import Node
    from dcopt.settings import Settings
    from dcopt.solving import solve
    from dcopt.support.errors import InputError
    from dcopt.support.executors import open_executor
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "bmi.maps": "AffineVector MatrixMap",
            "bmi.problem": "BMI MatrixInequality",
            "bmi.quadratic": "QuadraticPart",
            "conic.program": "Cones ConicProgram ConicSolution ConicStatus",
            "conic.solver": "ConvexSubproblemSolver",
            "control": "control",
            "decomposers.base": "Decomposer Split",
            "support.errors": "InputError",
            "support.executors": "open_executor",
            "files.bmi_json": "write_bmi",
            "files.reading": "read_bmi",
            "model.constraints": "Constraint",
            "model.expression": "Expression",
            "model.functions": "bmat norm trace",
            "model.problem": "Maximize Minimize Problem",
            "model.variable": "Variable",
            "result": "Iterate Result Status",
            "search.accepted": "AcceptedPointSearch",
            "search.base": "BranchAndBound",
            "search.context": "SearchContext",
            "search.minimizer": "GlobalMinimizer",
            "search.node": "Node",
            "settings": "Settings",
            "solving": "solve",
        },
    )

__version__ = "0.1.0"
__all__ = [
    "BMI",
    "AcceptedPointSearch",
    "AffineVector",
    "BranchAndBound",
    "Cones",
    "ConicProgram",
    "ConicSolution",
    "ConicStatus",
    "Constraint",
    "ConvexSubproblemSolver",
    "Decomposer",
    "Expression",
    "GlobalMinimizer",
    "InputError",
    "Iterate",
    "MatrixInequality",
    "MatrixMap",
    "Maximize",
    "Minimize",
    "Node",
    "Problem",
    "QuadraticPart",
    "Result",
    "SearchContext",
    "Settings",
    "Split",
    "Status",
    "Variable",
    "bmat",
    "control",
    "norm",
    "open_executor",
    "read_bmi",
    "solve",
    "trace",
    "write_bmi",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())

# Where CVXPY is already in use, its problems can be solved with method="dcopt" at once.
if hasattr(sys.modules.get("cvxpy"), "Problem"):
    import_module("dcopt.cvxpy")


def __dir__() -> list[str]:
    return __all__
