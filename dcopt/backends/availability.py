"""What to tell a user whose back end is not installed."""

from importlib.util import find_spec

from dcopt.support.errors import InputError


def require(module: str, extra: str) -> None:
    """Raise unless `module`, which the extra `extra` brings, can be imported."""
    if find_spec(module) is None:
        raise InputError(
            f"the package `{module}` is not installed: run `pip install {module}`, "
            f"or install dcopt with its `{extra}` extra"
        )
