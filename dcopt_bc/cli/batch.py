"""Proves the files of a command line, and delivers what comes of each."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dcopt
from dcopt.support import console
from dcopt.support.console import Exit
from dcopt.support.executors import run_all
from dcopt_bc.api.proving import INTERRUPTED, prove
from dcopt_bc.api.result import Result, Verdict
from dcopt_bc.api.system import paper_benchmarks
from dcopt_bc.proofs.options import Options

_CODES = {Verdict.SAFE: Exit.SOLVED, Verdict.UNKNOWN: Exit.UNKNOWN, Verdict.UNSAFE: Exit.REFUTED}


@dataclass
class Outputs:
    """Where results go. With several files, `certificate` and `plot` are folders."""

    certificate: Path | None
    plot: Path | None
    as_json: bool
    _stems: dict[str, str] = field(default_factory=dict)

    def prepare(self, files: Sequence[str]) -> None:
        """Refuse, before any work is done, a place that cannot be written or that holds the input."""
        counts = Counter[str]()
        for file in files:
            counts[stem := Path(file).stem] += 1
            self._stems[file] = stem if counts[stem] == 1 else f"{stem}-{counts[stem]}"
        for place in filter(None, (self.certificate, self.plot)):
            if any(place.resolve() == Path(file).resolve() and place.is_file() for file in files):
                raise dcopt.InputError(f"{place} is a problem file, and would be overwritten")
            if not place.parent.is_dir() or (len(files) > 1 and place.is_file()):
                raise dcopt.InputError(f"cannot write to {place}: it needs a folder that exists")
            try:
                if len(files) > 1:
                    place.mkdir(exist_ok=True)
            except OSError as error:
                raise dcopt.InputError(f"cannot create {place}: {error.strerror}") from None

    def deliver(
        self, file: str, result: Result, extra: Mapping[str, Any] = {}, quiet: bool = False
    ) -> Exit:
        """Print the result, and save its files."""
        if self.as_json or not quiet:
            console.emit({"file": file, **result.to_json(), **extra}, str(result), self.as_json)
        try:
            if self.certificate is not None and result.certificate is not None:
                result.certificate.save(self._path(self.certificate, file, ".json"))
            if self.plot is not None:
                result.plot(self._path(self.plot, file, ".png"))
        except dcopt.InputError as error:
            console.complain(error)
            return Exit.BAD_INPUT
        return _CODES[result.verdict]

    def _path(self, place: Path, file: str, suffix: str) -> Path:
        return place / (self._stems[file] + suffix) if place.is_dir() else place


def prove_files(
    arguments: Sequence[str],
    options: dict[str, Any],
    outputs: Outputs,
    executor: Executor | None,
    workers: int,
) -> list[Exit]:
    """One file shares the workers between its attempts; several take a worker each."""
    Options(**options)
    files = [file for argument in arguments for file in _expanded(argument)]
    outputs.prepare(files)
    several, codes, rows = len(files) > 1, [], []
    running = options if several else options | {"workers": workers, "executor": executor}
    shown: list[Callable[[str], None] | None] = [None]
    if executor is None or not several:
        running = running | {"progress": lambda words: shown[0] and shown[0](words)}
    outcomes = run_all(
        executor if several else None, _prove_file, ((file, running) for file in files)
    )
    try:
        for number, awaited in enumerate(files, 1):
            with console.progress(f"[{number}/{len(files)}] " * several + awaited) as shown[0]:
                file, outcome = next(outcomes)
            if isinstance(outcome, str):
                codes.append(console.refuse(file, outcome, outputs.as_json))
                rows.append((file, "error", "", outcome.removeprefix(f"{file}: ")))
                continue
            codes.append(outputs.deliver(file, outcome, quiet=several))
            rows.append((file, outcome.verdict, f"{outcome.seconds:.2f}", _remark(outcome)))
            if INTERRUPTED in outcome.message:
                break
    except KeyboardInterrupt:
        codes.append(Exit.UNKNOWN)
    if several and rows and not outputs.as_json:
        _print_table(rows)
    return codes


def _expanded(argument: str) -> list[str]:
    if not Path(argument).is_dir():
        return (
            paper_benchmarks()
            if argument == "paper" and not Path(argument).exists()
            else [argument]
        )
    found = sorted(
        str(path) for path in Path(argument).rglob("*") if path.suffix.lower() == ".toml"
    )
    if not found and argument not in paper_benchmarks():
        raise dcopt.InputError(f"{argument} holds no .toml file")
    return found or [argument]


def _prove_file(file: str, options: dict[str, Any]) -> tuple[str, Result | str]:
    try:
        return file, prove(file, **options)
    except dcopt.InputError as error:
        return file, str(error)


def _remark(result: Result) -> str:
    if result.counterexample is not None:
        return f"simulated, at t = {result.counterexample.time:.4g}"
    if result.certificate is None:
        return result.message.split("\n")[0].partition(": ")[2]
    return "; ".join([result.certificate.basis, *(w.partition(":")[0] for w in result.warnings)])


def _print_table(rows: Sequence[tuple[str, str, str, str]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    colours = {"safe": "green", "unsafe": "red", "unknown": "yellow", "error": "magenta"}
    table = Table("Verdict", "Seconds", "Problem", "Note", box=None, pad_edge=False)
    table.columns[1].justify, table.columns[2].overflow = "right", "fold"
    for file, verdict, seconds, remark in rows:
        table.add_row(
            Text(verdict, colours[verdict]),
            seconds,
            *(Text(console.printable(t)) for t in (file, remark)),
        )
    screen = Console()
    (screen if screen.is_terminal else Console(width=200)).print(table)
    print(
        ", ".join(
            f"{count} {verdict}" for verdict, count in Counter(row[1] for row in rows).items()
        )
    )
