"""Exact safety proofs for polynomial ODEs and hybrid systems."""

import logging
from typing import TYPE_CHECKING

from dcopt.support.lazy import lazy_exports

if TYPE_CHECKING:
    from dcopt_bc.barrier_problem import BarrierProblem
    from dcopt_bc.certificate import Certificate
    from dcopt_bc.proving import prove
    from dcopt_bc.result import Result, Verdict
    from dcopt_bc.simulation.counterexample import Counterexample
    from dcopt_bc.system import Mode, System, Transition, paper_benchmarks
    from dcopt_bc.verification import verify
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "barrier_problem": "BarrierProblem",
            "certificate": "Certificate",
            "proving": "prove",
            "result": "Result Verdict",
            "simulation.counterexample": "Counterexample",
            "system": "Mode System Transition paper_benchmarks",
            "verification": "verify",
        },
    )

__all__ = [
    "BarrierProblem",
    "Certificate",
    "Counterexample",
    "Mode",
    "Result",
    "System",
    "Transition",
    "Verdict",
    "paper_benchmarks",
    "prove",
    "verify",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __dir__() -> list[str]:
    return __all__
