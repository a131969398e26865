# ruff: noqa: I001
from . import control as control
from .bmi.maps import AffineVector as AffineVector, MatrixMap as MatrixMap
from .bmi.multipliers import Multipliers as Multipliers
from .bmi.problem import BMI as BMI, MatrixInequality as MatrixInequality
from .bmi.quadratic import QuadraticPart as QuadraticPart
from .conic.program import (
    Cones as Cones,
    ConicProgram as ConicProgram,
    ConicSolution as ConicSolution,
    ConicStatus as ConicStatus,
)
from .conic.solver import ConvexSubproblemSolver as ConvexSubproblemSolver
from .decomposers.base import Decomposer as Decomposer, Split as Split
from .files.bmi_json import write_bmi as write_bmi
from .files.reading import read_bmi as read_bmi
from .model.constraints import Constraint as Constraint
from .model.expression import Expression as Expression
from .model.concave import geo_mean as geo_mean, log_det as log_det
from .model.convex import abs as abs, lambda_max as lambda_max, norm as norm
from .model.functions import (
    bmat as bmat,
    diag as diag,
    hstack as hstack,
    kron as kron,
    quad_form as quad_form,
    trace as trace,
    vstack as vstack,
)
from .model.objective import Maximize as Maximize, Minimize as Minimize
from .model.problem import Problem as Problem
from .model.variable import Variable as Variable
from .result import Iterate as Iterate, Result as Result, Status as Status
from .search.accepted import AcceptedPointSearch as AcceptedPointSearch
from .search.base import BranchAndBound as BranchAndBound
from .search.context import SearchContext as SearchContext
from .search.minimizer import GlobalMinimizer as GlobalMinimizer
from .relaxation.node import Node as Node
from .settings import Settings as Settings
from .solving import solve as solve
from .support.errors import InputError as InputError
from .support.executors import open_executor as open_executor

__version__: str
