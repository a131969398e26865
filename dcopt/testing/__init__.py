"""Conformance checks for anyone's decomposer or back end."""

from dcopt.testing.backends import check_backend
from dcopt.testing.decomposers import check_decomposer

__all__ = ["check_backend", "check_decomposer"]
