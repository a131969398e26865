"""The work of the `dcopt-bc` command on one file, which runs in a child process."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

import dcopt
import dcopt_bc
from dcopt.shared.jobs import Job, Reporter
from dcopt_bc.cli.answers import Answer


@dataclass(frozen=True)
class _OnSystem(Job[Answer]):
    """`options` go to the subcommand's function, and `loading` to `System.load`."""

    modules: ClassVar[tuple[str, ...]] = (
        "dcopt_bc.api.safety",
        "dcopt_bc.api.verification",
        "dcopt.solving",
    )
    options: dict[str, Any]
    keeps_result: bool
    loading: dict[str, Any]

    def read(self, files: Sequence[str]) -> "dcopt_bc.System":
        return dcopt_bc.System.load(files[0], entry=next(iter(files[1:]), None), **self.loading)


@dataclass(frozen=True)
class Prove(_OnSystem):
    """The workers share the attempts at one system."""

    workers: int = 1
    scheduler: str | None = None

    def validate(self) -> None:
        from dcopt_bc.lemmas.options import Options

        Options(**self.options)

    def __call__(self, system: "dcopt_bc.System", reporter: Reporter[Answer]) -> Answer:
        if self.scheduler is not None:
            reporter.stage("connecting to the cluster")
        with dcopt.open_executor(self.workers, self.scheduler) as executor:
            reporter.stage("searching")
            result = dcopt_bc.prove(
                system,
                **self.options,
                time_limit=reporter.clock.at_most(inf),
                workers=self.workers,
                executor=executor,
                progress=reporter.progress,
            )
        return Answer.of(result, self.keeps_result)


@dataclass(frozen=True)
class Ask(_OnSystem):
    """Calls the function of the same name as the `command`, and keeps its best answer so far."""

    modules = (
        "dcopt_bc.api.bounding",
        "dcopt_bc.api.regions",
        "dcopt_bc.api.synthesis",
        "dcopt.solving",
    )
    command: str

    def validate(self) -> None:
        from dcopt_bc.lemmas.options import Options

        Options(
            **{
                key: value
                for key, value in self.options.items()
                if key not in ("at_most", "method")
            }
        )

    def __call__(self, system: "dcopt_bc.System", reporter: Reporter[Answer]) -> Answer:
        def keep(result: "dcopt_bc.Result") -> None:
            answer = Answer.of(result, self.keeps_result)
            reporter.progress(answer.remark, answer)

        reporter.stage("searching")
        options = self.options | ({} if self.command == "synthesize" else {"callback": keep})
        result = getattr(dcopt_bc, self.command)(
            system, **options, time_limit=reporter.clock.at_most(inf), progress=reporter.progress
        )
        return Answer.of(result, self.keeps_result)


class Verify(_OnSystem):
    """The barrier is among the options."""

    def __call__(self, system: "dcopt_bc.System", reporter: Reporter[Answer]) -> Answer:
        reporter.stage("checking the barrier")
        result = dcopt_bc.verify(system, **self.options, time_limit=reporter.clock.at_most(inf))
        return Answer.of(result, self.keeps_result)
