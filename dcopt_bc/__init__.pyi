# ruff: noqa: I001
from .api.barrier_problem import BarrierProblem as BarrierProblem
from .api.bounding import BoundResult as BoundResult, bound as bound
from .api.certificate import Certificate as Certificate
from .api.counterexample import Counterexample as Counterexample
from .api.files import (
    archive_entries as archive_entries,
    convert as convert,
    paper_benchmarks as paper_benchmarks,
)
from .api.regions import RegionResult as RegionResult, region as region
from .api.result import Result as Result, Verdict as Verdict
from .api.safety import prove as prove
from .api.synthesis import SynthesisResult as SynthesisResult, synthesize as synthesize
from .api.system import (
    Mode as Mode,
    System as System,
    Transition as Transition,
)
from .api.verification import verify as verify
