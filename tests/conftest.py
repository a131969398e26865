import os

# Before NumPy loads: test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=30,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def no_fault_is_logged(caplog):
    """The search survives a fault in one step, and logs it. No test may pass over that."""
    yield
    faults = [r for r in caplog.get_records("call") if r.levelname == "ERROR" and "dcopt" in r.name]
    assert not faults
