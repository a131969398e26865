"""The outermost layer of both commands. Whatever happens within it, no traceback comes out."""

import gc
import os
import signal
import sys
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from dcopt.support.interrupts import disregard, interrupt_on, known_signals, uninterrupted

_OBJECTS_FOR_A_COLLECTION = 100_000


def run_command(module: str) -> NoReturn:
    """Run the `app` of this module, which is imported only once Ctrl-C is taken care of."""
    # A signal that the caller ignores, as `nohup` does, stays ignored.
    stops = known_signals("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    stops = [number for number in stops if signal.getsignal(number) is not signal.SIG_IGN]
    code: object = 1
    with suppress(KeyboardInterrupt):
        try:
            interrupt_on(stops)
            code = _run(module)
        finally:
            disregard(stops)
    for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
        try:
            stream.flush()
        except (OSError, AttributeError):
            # Python would try again as it exits, and print the failure.
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    # The last collection would take longer than a small proof.
    gc.freeze()
    sys.exit(code)  # type: ignore[arg-type]


def _run(module: str) -> object:
    # The matrices are small, and idle BLAS threads only take the cores from workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage, so collections should be rare.
    gc.set_threshold(_OBJECTS_FOR_A_COLLECTION)
    # A pipe or a file must not get the number of a standard stream that was closed.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.dup(spare), "w"))
        with suppress(AttributeError):
            getattr(sys, name).reconfigure(errors="backslashreplace")
    # A library can turn an interrupt during its import into some other error.
    with uninterrupted():
        app, console = import_module(module).app, import_module("dcopt.shared.console")
    return console.exit_code(app)
