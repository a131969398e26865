"""The precision of ball arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

from flint import ctx

from dcopt_bc.kernel.cutoff import require_time

_LOCK = RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """FLINT has one precision for all threads, so checks take turns. Balls hold at any precision."""
    while not _LOCK.acquire(timeout=0.05):
        require_time()
    try:
        with ctx.workprec(bits):
            yield
    finally:
        _LOCK.release()
