"""What the two commands share: options, exit codes, output and progress."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from math import isfinite
from typing import Annotated, Any, NoReturn

import typer

import dcopt
from dcopt.support.errors import InputError


class Exit(IntEnum):
    """The exit codes."""

    SOLVED = 0
    UNKNOWN = 1
    BAD_INPUT = 2
    REFUTED = 3


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object for each file.")]
TimeLimit = Annotated[float | None, typer.Option(min=0, metavar="SECONDS", help="For each file.")]
Backend = Annotated[
    str, typer.Option(metavar="NAME", help="auto, clarabel, cvxopt, picos, mosek or scs.")
]
DecomposerName = Annotated[
    str | None,
    typer.Option(
        "--decomposer",
        metavar="NAME",
        help="factored, eigen, upper-bound, lower-bound, sdp or sdp-diagonal.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Fixes every random choice.")]
Workers = Annotated[int, typer.Option(min=1, metavar="N", help="Tasks to run at a time.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run tasks on this Dask cluster.")
]


def application(summary: str) -> typer.Typer:
    """A command with `--version` and `--verbose`."""
    app = typer.Typer(
        help=summary,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    def show_version(wanted: bool) -> None:
        if wanted:
            print(f"dcopt {dcopt.__version__}")
            raise typer.Exit

    @app.callback()
    def common(
        version: Annotated[
            bool,
            typer.Option(
                "--version", callback=show_version, is_eager=True, help="Show the version."
            ),
        ] = False,
        verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log each step.")] = False,
    ) -> None:
        logging.basicConfig(format="%(message)s")
        for package in ("dcopt", "dcopt_bc") * verbose:
            logging.getLogger(package).setLevel(logging.INFO)

    return app


def run(app: typer.Typer) -> None:
    """Run a command. Bad input ends it with a message, and no traceback."""
    # The matrices are small, and idle BLAS threads only take the cores from workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except InputError as error:
        complain(error)
        sys.exit(Exit.BAD_INPUT)


def printable(text: str) -> str:
    """The text without the control characters by which a name could command a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def complain(error: object) -> None:
    """Print an error."""
    print(printable(f"error: {error}"), file=sys.stderr)


def emit(data: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print one file's outcome."""
    print(json.dumps(_finite(data)) if as_json else printable(text), flush=True)


def refuse(file: object, error: object, as_json: bool) -> Exit:
    """Report a file that could not be used."""
    complain(error)
    if as_json:
        emit({"file": str(file), "error": str(error)}, "", as_json)
    return Exit.BAD_INPUT


def finish(codes: list[Exit]) -> NoReturn:
    """End with the most serious of the files' codes."""
    order = (Exit.SOLVED, Exit.UNKNOWN, Exit.REFUTED, Exit.BAD_INPUT)
    raise typer.Exit(int(max(codes, key=order.index, default=Exit.UNKNOWN)))


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None] | None]:
    """A function that shows a line of progress, or None where no terminal would show it."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    from dcopt.support.clock import Deadline

    clock, spinner, last = Deadline(None), Spinner("dots", Text(printable(title))), [-1.0]
    # No thread draws it, since forking workers beside one is unsafe.
    with Live(
        spinner,
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    ) as live:

        def show(words: str) -> None:
            if clock.elapsed > last[0] + 0.05:
                last[0] = clock.elapsed
                spinner.update(text=Text(printable(f"{title}, {clock.elapsed:.0f} s: {words}")))
                live.refresh()

        yield show


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not isfinite(value) else value
