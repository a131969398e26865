"""Runs a list of checks, and reports all that fail."""

import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from tempfile import TemporaryFile


def require(condition: object, complaint: str) -> None:
    """Like `assert`, but also under `python -O`."""
    if not condition:
        raise AssertionError(complaint)


def run_checks(subject: object, checks: Mapping[str, Callable[[], None]]) -> None:
    """Raise one `AssertionError` that names each failed check. Every check must also be silent."""
    failures, before = [], repr(getattr(subject, "__dict__", None))

    def is_stateless() -> None:
        after = repr(getattr(subject, "__dict__", None))
        require(after == before, "its attributes changed while it worked")

    def survives_pickling() -> None:
        copy = pickle.loads(pickle.dumps(subject))
        require(type(copy) is type(subject), "it came back as another type")

    common = {"holds settings only": is_stateless, "can be pickled": survives_pickling}
    for name, check in {**checks, **common}.items():
        try:
            with _silence_required():
                check()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            failures.append(f"- {name}: {str(error) or type(error).__name__}")
    require(not failures, "\n".join([f"{type(subject).__name__} does not conform:", *failures]))


@contextmanager
def _silence_required() -> Iterator[None]:
    """Watches the file descriptors too, since native code prints past `sys.stdout`."""
    sys.stdout.flush()
    saved, text = [os.dup(1), os.dup(2)], io.StringIO()
    with TemporaryFile() as sink:
        try:
            for descriptor in (1, 2):
                os.dup2(sink.fileno(), descriptor)
            with redirect_stdout(text), redirect_stderr(text):
                yield
        finally:
            for descriptor, copy in enumerate(saved, 1):
                os.dup2(copy, descriptor)
                os.close(copy)
        sink.seek(0)
        printed = text.getvalue() + sink.read(200).decode(errors="replace")
    require(not printed, f"it printed {printed[:80]!r}")
