"""The `dcopt-bc` command."""

from dcopt_bc.cli.commands import main

__all__ = ["main"]
