"""The problems that the arguments of a command line stand for."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import dcopt_bc
from dcopt import InputError
from dcopt.shared.files import format_suffix
from dcopt.shared.jobs import load


class Source(NamedTuple):
    """A file, and the entry if it is an archive."""

    file: str
    entry: str | None = None

    @property
    def group(self) -> list[str]:
        return [self.file] if self.entry is None else [self.file, self.entry]

    @property
    def label(self) -> str:
        return ": ".join(self.group)

    @property
    def output_name(self) -> str:
        """A file name whose stem its outputs get."""
        if self.entry is None:
            return self.file
        return (re.sub(r"\W+", "-", self.entry).strip("-")[-100:] or "entry") + ".kyx"


def expanded(argument: str, entry: str | None = None) -> list[Source]:
    """The files of a folder, the benchmarks for `paper`, or the entries of an archive."""
    load("dcopt_bc.api.system")
    return [source for file in _files(argument) for source in _entries(file, entry)]


def inputs(sources: Sequence[Source], config: str | None) -> Iterator[Path]:
    """The files that may be read for them, a benchmark's own among them."""
    from dcopt_bc.api.files import bundled_files, configuration_of

    for file, _ in sources:
        yield Path(file)
        if format_suffix(file) == ".xml":
            yield Path(config or configuration_of(file))
        if file in (bundled := bundled_files()):
            yield bundled[file]


def _files(argument: str) -> list[str]:
    """A folder stands for its problem files, or for other tools' files if it has none."""
    if not os.path.isdir(argument):
        is_paper = argument == "paper" and not os.path.exists(argument)
        return dcopt_bc.paper_benchmarks() if is_paper else [argument]
    paths = sorted(Path(argument).rglob("*"), key=str)
    for suffixes in ((".toml",), (".xml", ".kyx")):
        if found := [str(path) for path in paths if path.suffix.lower() in suffixes]:
            return found
    from dcopt_bc.api.files import bundled_files

    if argument not in bundled_files():
        raise InputError(f"{argument} holds no .toml file, and no .xml or .kyx file")
    return [argument]


def _entries(file: str, entry: str | None) -> list[Source]:
    """An archive that cannot be read stays whole, and is refused in its turn."""
    if entry is None and format_suffix(file) == ".kyx":
        with suppress(InputError):
            return [Source(file, title) for title in dcopt_bc.archive_entries(file)]
    return [Source(file, entry)]
