"""Checks a saved proof of either kind."""

from os import PathLike
from typing import NamedTuple

from dcopt.shared.files import read_json
from dcopt_bc.api.certificate import Certificate, Check
from dcopt_bc.api.counterexample import checked_run
from dcopt_bc.api.files import reading
from dcopt_bc.api.system import System
from dcopt_bc.kernel import document as certificates
from dcopt_bc.kernel.envelope import format_of
from dcopt_bc.kernel.limits import LARGEST_CERTIFICATE_FILE
from dcopt_bc.kernel.runs import document as runs


class Checked(NamedTuple):
    """The verdict that a file claims, and whether it proves that."""

    claim: str
    answer: Check
    uses_smt: bool = False


def check_file(path: str | PathLike[str], problem: System | None, time_limit: float) -> Checked:
    """The checker's answer for a certificate or a counterexample."""
    document = read_json(path, LARGEST_CERTIFICATE_FILE)
    if format_of(document) == runs.FORMAT:
        with reading(path):
            run = runs.from_document(document)
        return Checked("unsafe", checked_run(run, problem, time_limit))
    with reading(path):
        certificate = Certificate(argument := certificates.from_document(document))
    claim = "bounded" if argument.automaton.asks == "bound" else "safe"
    return Checked(claim, certificate.check(problem, time_limit=time_limit), certificate.uses_smt)
